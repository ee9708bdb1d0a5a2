package vnode

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

const (
	ms = time.Millisecond
	// faultyFor is how long faults go on, and healWithin how long the cluster
	// then has to recover.
	faultyFor  = 2500 * ms
	healWithin = 30 * time.Second
	ownerGrace = 100 * ms
)

// world is one run: the clock, the network and everything on it.
type world struct {
	rand   *rand.Rand
	now    time.Duration
	agenda agenda
	serial int

	settings cluster.Settings
	keys     [][]byte
	// The chances that a message is dropped, duplicated or held up.
	drop, duplicate, holdUp float64
	healed                  bool
	newestDelivered         map[[2]*host]int

	oracle  *oracle
	log     *simLog
	cores   []*simCore
	vnodes  []*simVnode
	clients []*simClient

	counts map[event]int
	trace  uint64
}

// host is an end of the network.
type host struct {
	name string
	down bool
	// life counts crashes. A timer does not outlive the life that set it.
	life int
}

func newWorld(seed uint64) *world {
	w := &world{rand: rand.New(rand.NewPCG(seed, 0)), counts: map[event]int{}, newestDelivered: map[[2]*host]int{}}
	w.drop, w.duplicate, w.holdUp = pick(w, 0, 0.02, 0.08), pick(w, 0, 0.02, 0.08), pick(w, 0.01, 0.05, 0.15)
	for i := range pick(w, 3, 6, 12) {
		w.keys = append(w.keys, []byte{'a' + byte(i)})
	}
	w.settings = cluster.Settings{History: pick(w, 150*ms, 500*ms, 5000*ms), WindowBytes: 4096, Partitions: pick(w, 1, 3, 5)}
	if w.chance(0.3) {
		w.settings.Partitions, w.settings.Splits = 3, []string{"b", "e"}
	}
	return w
}

// violation is what failf panics with.
type violation struct{ error }

func failf(format string, args ...any) { panic(violation{fmt.Errorf(format, args...)}) }

func must(err error) {
	if err != nil {
		panic(violation{err})
	}
}

// run injects faults, heals, and then requires progress.
func (w *world) run() (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = cause.error
		default:
			err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
	}()
	w.populate()
	w.advance(faultyFor)

	w.healed = true
	for deadline := w.now + healWithin; ; w.advance(50 * ms) {
		if err = w.recovered(); err == nil {
			break
		}
		if w.now > deadline {
			return fmt.Errorf("no recovery after healing: %w", err)
		}
	}
	for _, n := range w.vnodes {
		n.checkAtRest()
	}
	return nil
}

func (w *world) populate() {
	must(w.settings.Check())
	w.oracle = newOracle(w)
	w.cores = []*simCore{newSimCore(w, "core1"), newSimCore(w, "core2")}
	w.log = newSimLog(w, w.cores[0])
	w.cores[1].follow(w.cores[0], nil)
	for i := range pick(w, 2, 3) {
		w.vnodes = append(w.vnodes, newSimVnode(w, fmt.Sprint("vnode", i+1), cluster.RoleVnode))
	}
	for i := range pick(w, 1, 2) {
		w.vnodes = append(w.vnodes, newSimVnode(w, fmt.Sprint("cache", i+1), cluster.RoleCache))
	}
	for i := range pick(w, 4, 8) {
		w.clients = append(w.clients, newSimClient(w, fmt.Sprint("client", i+1)))
	}
	w.every(new(host), 120*ms, w.injectFault)
}

func (w *world) injectFault() {
	switch n := pick(w, w.vnodes...); {
	case w.healed || n.down:
	case w.chance(0.25):
		n.crash(w.upTo(4 * ownerGrace))
	case w.chance(0.4):
		n.stall(w.upTo(300 * ms))
	case w.chance(0.3):
		w.cores[1].stall(w.upTo(300 * ms))
	default:
		n.setMemory(pick(w, scantBytes, 2*scantBytes, 4*scantBytes, ampleBytes))
	}
}

func (w *world) recovered() error {
	for _, c := range w.clients {
		if !c.finished {
			return fmt.Errorf("%s has not committed", c.name)
		}
	}
	for _, n := range w.vnodes {
		if err := n.recovered(); err != nil {
			return fmt.Errorf("%s: %w", n.name, err)
		}
	}
	return nil
}

// note counts an event, and adds it to the trace.
func (w *world) note(e event, at *host, key []byte, version kv.Version) {
	w.counts[e]++
	for _, part := range [...]uint64{uint64(w.now), kv.HashString(string(e)), kv.HashString(at.name), kv.Hash(key), uint64(version)} {
		w.trace = (w.trace ^ part) * 0x100000001b3
	}
	if *simTrace {
		fmt.Printf("%12v %-8s %-32s %s %d\n", w.now, at.name, e, key, version)
	}
}

func pick[T any](w *world, choices ...T) T { return choices[w.rand.IntN(len(choices))] }

func (w *world) chance(p float64) bool { return w.rand.Float64() < p }

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.rand.Int64N(int64(d))) }

// send runs deliver at the receiver some time later, any number of times.
func (w *world) send(from, to *host, deliver func()) {
	copies := 1
	switch {
	case w.healed:
	case w.chance(w.drop):
		w.note(evDropped, from, nil, 0)
		copies = 0
	case w.chance(w.duplicate):
		w.note(evDuplicated, from, nil, 0)
		copies = 2
	}
	link, serial := [2]*host{from, to}, w.serial
	for range copies {
		delay := w.upTo(4 * ms)
		if !w.healed && w.chance(w.holdUp) {
			w.note(evDelayed, from, nil, 0)
			delay = w.upTo(pick(w, 30*ms, 200*ms))
		}
		w.after(to, delay, func() {
			if serial < w.newestDelivered[link] {
				w.note(evReordered, to, nil, 0)
			} else {
				w.newestDelivered[link] = serial
			}
			if !to.down {
				deliver()
			}
		})
	}
}

// after runs do after d, unless h has crashed by then.
func (w *world) after(h *host, d time.Duration, do func()) {
	w.serial++
	heap.Push(&w.agenda, &appointment{at: w.now + d, serial: w.serial, host: h, life: h.life, do: do})
}

// every runs do about once a period, until h crashes.
func (w *world) every(h *host, period time.Duration, do func()) {
	w.after(h, period/2+w.upTo(period), func() {
		w.every(h, period, do)
		do()
	})
}

func (w *world) advance(d time.Duration) {
	end := w.now + d
	for w.agenda[0].at <= end {
		a := heap.Pop(&w.agenda).(*appointment)
		if w.now = a.at; a.life == a.host.life {
			a.do()
		}
	}
	w.now = end
}

type appointment struct {
	at           time.Duration
	serial, life int
	host         *host
	do           func()
}

// agenda is a heap.Interface, with the next appointment first.
type agenda []*appointment

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)   { *a = append(*a, x.(*appointment)) }

func (a agenda) Less(i, j int) bool {
	return a[i].at < a[j].at || a[i].at == a[j].at && a[i].serial < a[j].serial
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
