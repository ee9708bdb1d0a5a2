package history

import (
	"slices"
	"sync"
	"time"
)

// Recorder collects a History from concurrent processes. It copies the steps
// that it is given.
//
// A process calls Invoke or InvokeStrict before it sends anything, and one of
// OK, Fail and Info after it has its answer. The recorded interval then
// contains the real one, so no real-time order is claimed that did not hold.
// Calls out of turn are a bug in the workload and panic, because a verdict on
// such a history would mean nothing.
type Recorder struct {
	start time.Time

	mu    sync.Mutex
	next  int64
	pairs *pairer
}

// NewRecorder returns a Recorder whose times count from start.
func NewRecorder(start time.Time) *Recorder {
	return &Recorder{start: start, pairs: newPairer()}
}

// Invoke records that process begins a transaction.
func (r *Recorder) Invoke(process int, ops ...Op) {
	r.record(func(at Stamp) error { return r.pairs.invoke(process, at, false, ops) })
}

// InvokeStrict is Invoke for a transaction that must see every commit
// acknowledged before it began.
func (r *Recorder) InvokeStrict(process int, ops ...Op) {
	r.record(func(at Stamp) error { return r.pairs.invoke(process, at, true, ops) })
}

// OK records that the transaction of process committed. The steps are those of
// the invocation, with the lists that the reads returned.
func (r *Recorder) OK(process int, ops ...Op) {
	r.record(func(at Stamp) error { return r.pairs.complete(process, at, OK, ops) })
}

// Fail records that the transaction of process will never take effect.
func (r *Recorder) Fail(process int) {
	r.record(func(at Stamp) error { return r.pairs.complete(process, at, Failed, nil) })
}

// Info records that process gave up without learning the outcome. The process
// may go on to invoke other transactions.
func (r *Recorder) Info(process int) {
	r.record(func(at Stamp) error { return r.pairs.complete(process, at, Unknown, nil) })
}

// History returns what has been recorded so far. Transactions in flight are
// Pending in it, and stay so when they complete.
func (r *Recorder) History() History {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.pairs.txns)
}

// record reads the clock under the lock so that times and indexes agree.
func (r *Recorder) record(add func(Stamp) error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := add(Stamp{Index: r.next, Time: time.Since(r.start)}); err != nil {
		panic("history: " + err.Error())
	}
	r.next++
}
