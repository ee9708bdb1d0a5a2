package transport

import (
	"container/list"
	"sync"
)

// hall shares out the file descriptors that accepted connections hold, on all ports.
//
// Clients, guests and strangers together stay within half of the limit, and newcomers
// within a sixteenth. Part of that half is never given to clients, and the oldest
// stranger makes room for the next, so a node can always get as far as to say who it is.
type hall struct {
	fileLimit func() int

	mu                   sync.Mutex
	strangers, newcomers list.List // of *Seat, oldest first
	clients, guests      int       // descriptors
	refused              uint64
}

// process is the hall of every port, since the limit is the process's.
var process = &hall{fileLimit: fileLimit}

// shares is a file limit, divided.
type shares struct{ callers, clients, guests, newcomers int }

func (h *hall) shares() shares {
	limit := h.fileLimit()
	return shares{callers: limit / 2, clients: limit/2 - limit/16, guests: max(1, limit/64), newcomers: max(16, limit/16)}
}

// standing is what a connection has shown itself to be.
type standing uint8

const (
	stranger standing = iota // nothing yet
	client
	guest    // a client past the limit, let in for a moment
	newcomer // a node that has yet to show whether it calls for itself or for a client
	node     // not counted
	gone
)

// Seat is an accepted connection's place among the process's file descriptors.
type Seat struct {
	hall  *hall
	evict func()

	// The hall's lock guards these.
	standing standing
	files    int           // of a client
	queued   *list.Element // of a stranger or newcomer
}

// Arrive seats a connection that has just been accepted. Until Take succeeds, evict may
// be called, from any goroutine, and must close it. The caller must call Leave in the end.
func Arrive(evict func()) *Seat { return process.arrive(evict) }

func (h *hall) arrive(evict func()) *Seat {
	s := &Seat{hall: h, evict: evict, standing: node}
	s.become(stranger, 0)
	return s
}

// Take makes the connection a client's, unless clients have all that they may.
func (s *Seat) Take() bool { return s.become(client, 1) }

// Leave frees the seat, once the connection is closed.
func (s *Seat) Leave() { s.become(gone, 0) }

// become changes the seat's standing if there is room, and evicts whom that displaces.
// A client holds the given number of descriptors.
func (s *Seat) become(to standing, files int) bool {
	h, shares := s.hall, s.hall.shares()
	h.mu.Lock()
	full := to == client && files > s.files && h.clients-s.files+files > shares.clients
	if full {
		h.refused++
	}
	if full || s.standing == gone || to == guest && h.guests >= shares.guests {
		h.mu.Unlock()
		return false
	}
	s.move(to, files)
	var evicted []*Seat
	trim := func(queue *list.List, most int) {
		for queue.Len() > most {
			oldest := queue.Front().Value.(*Seat)
			oldest.move(gone, 0)
			evicted = append(evicted, oldest)
		}
	}
	// If the limit was lowered, clients may be past their share. Nodes still need a way in.
	trim(&h.strangers, shares.callers-min(h.clients, shares.clients)-min(h.guests, shares.guests))
	trim(&h.newcomers, shares.newcomers)
	h.mu.Unlock()
	for _, seat := range evicted {
		seat.evict()
	}
	return true
}

// move needs the hall's lock.
func (s *Seat) move(to standing, files int) {
	h := s.hall
	switch s.standing {
	case stranger:
		h.strangers.Remove(s.queued)
	case newcomer:
		h.newcomers.Remove(s.queued)
	case guest:
		h.guests--
	}
	h.clients += files - s.files
	switch s.standing, s.files, s.queued = to, files, nil; to {
	case stranger:
		s.queued = h.strangers.PushBack(s)
	case newcomer:
		s.queued = h.newcomers.PushBack(s)
	case guest:
		h.guests++
	}
}

// Occupancy is how clients stand with the process's file descriptors.
type Occupancy struct {
	// Files is what clients hold, of MaxFiles, which follows from FileLimit.
	Files, MaxFiles, FileLimit int
	// Refused counts the times that a client found no room.
	Refused uint64
}

// Clients returns the occupancy of all ports together.
func Clients() Occupancy {
	process.mu.Lock()
	defer process.mu.Unlock()
	return Occupancy{Files: process.clients, MaxFiles: process.shares().clients, FileLimit: process.fileLimit(), Refused: process.refused}
}
