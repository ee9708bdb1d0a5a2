package redis

import (
	"errors"
	"slices"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// laneBytes is the size past which a lane's transaction takes no further run.
const laneBytes = 512 << 10

// errLeftLane sends the runs of a lane's transaction off to have one each.
var errLeftLane = errors.New("the runs are too large or too contended to go together")

// lane is the runs that wait to change one key, or to write without reading. They
// would only conflict with each other, or cost a commit each. So while one transaction
// is under way the others gather, and then go as one: increments add up, and a key that
// is set many times is written once.
type lane struct {
	waiting []*request
	crowd   *crowd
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
		l = &lane{crowd: newCrowd()}
		e.lanes[key] = l
		go e.drive(key, l)
	}
	l.waiting = append(l.waiting, r)
	l.crowd.arrive()
	e.mu.Unlock()
	return <-r.done
}

func (e *executor) drive(key string, l *lane) {
	t := txn{shared: true}
	for runs := e.next(key, l); len(runs) > 0; runs = e.next(key, l) {
		err := e.transact(&t, runs)
		if len(runs) > 1 && (errors.Is(err, kv.ErrTooLarge) || errors.Is(err, errContended) || wire.CodeOf(err) == wire.CodeDiskFull) {
			err = errLeftLane
		}
		l.crowd.end(func() {
			for _, r := range runs {
				r.done <- err
			}
		})
	}
}

// next takes the runs of a lane's next transaction. Without any, the lane is gone.
func (e *executor) next(key string, l *lane) (runs []*request) {
	e.mu.Lock()
	defer e.mu.Unlock()
	l.crowd.begin()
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
