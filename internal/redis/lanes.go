package redis

import (
	"errors"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/kv"
)

const (
	// laneBytes is the size past which a lane's transaction takes no further run.
	laneBytes = 512 << 10
	// With crowdSize runs or more, the next transaction waits for as many, for at most
	// as long as the last one took and maxGather.
	crowdSize = 4
	maxGather = 2 * time.Millisecond
)

// lane is the runs that wait to change one key, or to write without reading. They
// would only conflict with each other, or cost a commit each. So while one transaction
// is under way the others gather, and then go as one: increments add up, and a key that
// is set many times is written once.
type lane struct {
	waiting []*request
	// gathered is signalled when there are expected runs.
	expected int
	gathered chan struct{}
}

// share has r executed in its lane. The blind one is that of the empty key.
func (e *executor) share(r *request) error {
	if r.done == nil {
		r.done = make(chan error, 1)
	}
	e.mu.Lock()
	l := e.lanes[string(r.key)]
	if l == nil {
		key := string(r.key)
		l = &lane{gathered: make(chan struct{}, 1)}
		e.lanes[key] = l
		go e.drive(key, l)
	}
	if l.waiting = append(l.waiting, r); len(l.waiting) == l.expected {
		l.gathered <- struct{}{}
		l.expected = 0
	}
	e.mu.Unlock()
	return <-r.done
}

func (e *executor) drive(key string, l *lane) {
	var t txn
	for runs := e.next(key, l); len(runs) > 0; runs = e.next(key, l) {
		began := time.Now()
		err := e.transact(&t, runs)
		if len(runs) > 1 && (errors.Is(err, kv.ErrTooLarge) || errors.Is(err, errContended)) {
			err = errAlone
		}
		e.mu.Lock()
		crowd := len(runs) + len(l.waiting)
		if crowd >= crowdSize {
			l.expected = crowd
		}
		e.mu.Unlock()
		for _, r := range runs {
			r.done <- err
		}
		if crowd >= crowdSize {
			select {
			case <-l.gathered:
			case <-time.After(min(time.Since(began), maxGather)):
			}
		}
	}
}

// next takes the runs of a lane's next transaction. Without any, the lane is gone.
func (e *executor) next(key string, l *lane) (runs []*request) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if l.expected = 0; len(l.gathered) > 0 {
		<-l.gathered
	}
	n := 0
	for size := 0; n < len(l.waiting) && size < laneBytes; n++ {
		size += l.waiting[n].bytes
	}
	if n == 0 {
		delete(e.lanes, key)
	}
	runs = slices.Clone(l.waiting[:n])
	l.waiting = slices.Delete(l.waiting, 0, n)
	return runs
}
