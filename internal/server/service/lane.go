package service

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// LaneBytes is the size past which a lane's round takes no further job.
const LaneBytes = 512 * units.KiB

// ErrDeclined says that a lane has done nothing with a task, which should run on its own.
var ErrDeclined = errors.New("the work does not fit a lane")

// Task is commands of a port, which a lane runs on a draft that others share.
type Task interface {
	// Run may be called again, and must change nothing but the draft and its own reply. A
	// task that does not fit a lane sets the draft's Failed to ErrDeclined.
	Run(d *Draft)
	// Export returns what the importer turns into the same task on another node, or nil.
	Export() []byte
	// Reply returns the reply of the last Run, and SetReply takes that of another node's.
	Reply() []byte
	SetReply(reply []byte)
}

// job is what waits in a lane.
type job struct {
	// named is nil for a task of this node's own port. Those need no ID and no version of
	// their own, so they share one transaction.
	named  *wire.Job
	tasks  []Task
	result wire.JobResult
	bytes  int
	until  time.Time
	// stays says that it has been passed on once, and inDoubt that a copy of it may yet commit.
	stays, inDoubt bool
	// waited says that it has stood aside for a turn.
	waited bool
	done   func(error)
}

// finish ends a job. One that is in doubt cannot be said to have done nothing.
func (j *job) finish(err error) {
	switch {
	case !j.inDoubt:
	case err != nil:
		err = wire.Errorf(wire.CodeUnknown, "%v", err)
	case j.result.Verdict.Outcome == kv.TooOld:
		err = wire.Errorf(wire.CodeUnknown, "it was tried again too late for the cluster to remember")
	}
	j.done(err)
}

// lanes are where contended work runs. Transactions on one key would only abort each other,
// at one commit to a round trip. So while one round of them is under way the others gather.
// They then run one on top of the other, and go to the log together.
//
// A lane is for speed alone. Its rounds are certified like any transaction, so two nodes may
// each have one for a key.
type lanes struct {
	mu    sync.Mutex
	byKey map[string]*lane
	// shunned has the owners that have lately failed to answer, and until when.
	shunned map[string]time.Time
}

type lane struct {
	key     []byte
	waiting []*job
	crowd   *crowd
	draft   Draft
	// passing says that its round is with another node.
	passing atomic.Bool
}

// Share runs a task in the lane of a key, trying until some time. The lane of the empty key is for
// tasks that write without reading. Only an error of CodeUnknown leaves the outcome open.
func (s *Service) Share(key []byte, task Task, size int, until time.Time) error {
	done := make(chan error, 1)
	s.enqueue(key, &job{tasks: []Task{task}, bytes: size, until: until, done: func(err error) { done <- err }})
	return <-done
}

func (s *Service) enqueue(key []byte, jobs ...*job) {
	s.lanes.mu.Lock()
	defer s.lanes.mu.Unlock()
	l := s.lanes.byKey[string(key)]
	if l == nil {
		if s.lanes.byKey == nil {
			s.lanes.byKey = map[string]*lane{}
		}
		l = &lane{key: bytes.Clone(key), crowd: newCrowd()}
		s.lanes.byKey[string(key)] = l
		go s.drive(l)
	}
	l.waiting = append(l.waiting, jobs...)
	for range jobs {
		l.crowd.arrive()
	}
}

func (s *Service) drive(l *lane) {
	for jobs := s.lanes.next(l); len(jobs) > 0; jobs = s.lanes.next(l) {
		r := round{service: s, lane: l, jobs: jobs}
		r.run()
		l.crowd.end(r.release)
	}
}

// next takes the jobs of a lane's next round. Without any, the lane is gone.
func (ls *lanes) next(l *lane) (jobs []*job) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	l.crowd.begin()
	n := 0
	for size := 0; n < min(len(l.waiting), kv.MaxLinks) && size < LaneBytes; n++ {
		size += l.waiting[n].bytes
	}
	if n == 0 {
		delete(ls.byKey, string(l.key))
	}
	jobs = slices.Clone(l.waiting[:n])
	l.waiting = slices.Delete(l.waiting, 0, n)
	return jobs
}
