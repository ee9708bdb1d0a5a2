package service

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// lossesBeforeTurn is how often a round loses to writers outside the lane before it does
// something about that.
const lossesBeforeTurn = 3

// round takes some jobs of a lane to their end.
type round struct {
	service *Service
	lane    *lane
	jobs    []*job // yet to end
	ended   []ending

	// losses has the key that each conflict was on.
	losses   []uint64
	failures int
	// proven says that the snapshot must be fresh, since there is nothing to certify.
	proven bool
	turn   *kv.Turn
}

type ending struct {
	*job
	err error
}

func (r *round) run() {
	defer r.lane.draft.End()
	for r.passOn(); len(r.jobs) > 0; {
		until := r.jobs[0].until
		switch err := r.attempt(); {
		case err == nil:
		case errors.Is(err, kv.ErrTooLarge), slices.Contains([]wire.Code{wire.CodeDiskFull, wire.CodeTooLarge, wire.CodeInvalid}, wire.CodeOf(err)): // which may be one job's fault
			r.endAll(ErrDeclined)
		case wire.CodeOf(err) == wire.CodeUnknown, r.service.draining.Load(), !r.service.Pause(until, r.failures):
			r.endAll(err)
		default:
			r.failures++
		}
		if len(r.losses) > 0 && time.Now().After(until) {
			r.endAll(ErrDeclined)
		}
		if len(r.jobs) > 0 {
			r.release()
		}
	}
	if r.turn != nil {
		r.service.giveUpTurn(r.turn.Ticket)
	}
}

// end takes the jobs that match out of the round.
func (r *round) end(err error, match func(*job) bool) {
	r.jobs = slices.DeleteFunc(r.jobs, func(j *job) bool {
		ends := match(j)
		if ends {
			r.ended = append(r.ended, ending{j, err})
		}
		return ends
	})
}

func (r *round) endAll(err error) { r.end(err, func(*job) bool { return true }) }

// release answers the jobs that have ended.
func (r *round) release() {
	for _, e := range r.ended {
		if e.finish(e.err); e.named != nil && r.service.turns.count.Load() > 0 {
			r.service.giveUpTurn(e.named.Txn.ID)
		}
	}
	r.ended = nil
}

func unnamed(j *job) bool { return j.named == nil }

// attempt runs the jobs at one snapshot, commits them, and ends those that it can.
func (r *round) attempt() error {
	s, d := r.service, &r.lane.draft
	at, err := s.Newest()
	if err == nil && r.proven {
		at, err = s.Fresh(time.Now(), 0)
	}
	if err == nil {
		err = r.endDecided()
	}
	if err != nil || len(r.jobs) == 0 {
		return err
	}
	d.Begin(s, at)
	writes, links, linked, misfit := r.compute(d)
	switch {
	case misfit != nil:
		r.end(ErrDeclined, func(j *job) bool { return j == misfit })
		return nil
	case d.Failed != nil, d.Outdated:
		return d.Failed
	case d.Overdue != 0 && (at.Time == 0 || !d.Writes() && len(links) == 0): // no commit will move log time on
		r.end(ErrDeclined, unnamed)
		return nil
	case len(writes) == 0 && len(links) == 0:
		if r.proven {
			r.end(nil, unnamed)
		}
		r.proven = true
		return nil
	}
	head, err := d.build(writes)
	if err != nil {
		return err
	}
	if r.turn != nil {
		head.ID = r.turn.Ticket
	} else if r.standAside(head, links, linked) {
		return nil
	}
	return r.commit(head, links, linked)
}

// standAside takes the jobs that must wait for another's turn out of the round, so that they
// hold up no others, and reports whether there are any.
func (r *round) standAside(head *kv.Txn, links []kv.Trial, linked []*job) bool {
	s, key, before := r.service, r.lane.key, len(r.jobs)
	if s.turns.blocking(head) != nil {
		r.end(ErrDeclined, unnamed)
	}
	for i, j := range linked {
		if inTheWay := s.turns.blocking(&links[i].Txn); inTheWay != nil && !j.waited {
			j.waited, r.jobs = true, slices.DeleteFunc(r.jobs, func(other *job) bool { return other == j })
			context.AfterFunc(inTheWay, func() { s.enqueue(key, j) })
		}
	}
	return len(r.jobs) < before
}

// endDecided ends the jobs whose own reads are out of date, and those that have been carried
// out before. What such a job gave is what it gives on the state just before its version.
func (r *round) endDecided() (err error) {
	s, d := r.service, &r.lane.draft
	var untold []*job
	defer func() {
		r.end(errors.New("it has been carried out, but what it gave is no longer known"), func(j *job) bool { return slices.Contains(untold, j) })
	}()
	r.end(nil, func(j *job) bool {
		if j.named == nil || err != nil {
			return false
		}
		verdict := s.cfg.Replica.Check(&j.named.Txn.Txn, 0)
		if j.result.Verdict = verdict; verdict.Outcome == kv.Duplicate {
			d.Begin(s, Moment{verdict.Version - 1, s.cfg.Replica.TimeOf(verdict.Version - 1)})
			j.run(d)
			if j.inDoubt = true; d.Failed != nil {
				if code := wire.AsError(d.Failed).Code; errors.Is(d.Failed, ErrDeclined) || code == wire.CodeTooOld || code == wire.CodeTooLarge {
					untold = append(untold, j)
				} else {
					err = d.Failed
				}
				return false
			}
		}
		return verdict.Outcome != kv.Committed
	})
	return err
}

// compute runs the jobs: first those without a name, which make the writes of the chain's
// head, and then a link's worth at a time. It stops at one that does not fit a lane.
func (r *round) compute(d *Draft) (writes []kv.Write, links []kv.Trial, linked []*job, misfit *job) {
	fits := func(j *job) bool {
		j.run(d)
		return !errors.Is(d.Failed, ErrDeclined) && !errors.Is(d.Failed, kv.ErrTooLarge)
	}
	for _, j := range r.jobs {
		if j.named == nil && !fits(j) {
			return nil, nil, nil, j
		}
	}
	writes = d.cut()
	size := d.bytes
	for _, j := range r.jobs {
		if j.named == nil || d.overwrites(&j.named.Txn.Txn) { // it would break the chain
			continue
		}
		if !fits(j) {
			return nil, nil, nil, j
		}
		link := j.named.Txn
		link.Writes = d.cut()
		own := (&wire.Job{Txn: link}).Bytes()
		if size += own; size > kv.MaxTxnBytes || max(len(link.Reads), len(link.Writes))+len(link.Ranges)+len(link.Relaxed) > kv.MaxTxnKeys {
			return nil, nil, nil, j
		}
		links, linked = append(links, link), append(linked, j)
	}
	return writes, links, linked, nil
}

// overwrites reports whether the draft has written something that a transaction read.
func (d *Draft) overwrites(txn *kv.Txn) bool {
	if len(txn.Reads)+len(txn.Ranges) == 0 {
		return false
	}
	reads := kv.ReadSet{Hashes: slices.Sorted(slices.Values(txn.Reads)), Ranges: txn.Ranges}
	for _, w := range d.writes {
		if reads.Includes(w.Key) {
			return true
		}
	}
	return false
}

func (j *job) run(d *Draft) {
	if j.named != nil {
		if now := d.Now; j.named.Now != 0 { // so that it gives the same wherever it runs again
			d.Now = j.named.Now
			defer func() { d.Now = now }()
		}
		for _, w := range j.named.Txn.Writes {
			if !w.Delete && w.Value == nil {
				w.Value = []byte{}
			}
			d.Put(w)
		}
		for _, add := range j.named.Adds {
			counter := d.Get(add.Key)
			sum, err := kv.AddTo(string(add.Key), counter.Value, add.Delta)
			if err != nil { // its sender finds out whether that is so by now
				d.Failed = cmp.Or(d.Failed, ErrDeclined)
			}
			counter.Value, counter.Delete, j.result.Sum = strconv.AppendInt(nil, sum, 10), false, sum
			d.Put(counter)
		}
	}
	for _, task := range j.tasks {
		task.Run(d)
	}
}

// commit sends a chain to the log, and ends the jobs that it has carried out.
func (r *round) commit(head *kv.Txn, links []kv.Trial, linked []*job) error {
	s, began := r.service, time.Now()
	r.turn = nil
	verdict, err := s.insist(r.jobs[0].until, head, links, nil, func() {
		for _, j := range linked { // a later verdict on the head says nothing of them
			j.inDoubt = true
		}
	})
	if err != nil {
		return err
	}
	if !verdict.TookEffect() {
		r.lost(head, verdict.Key, time.Since(began))
		return nil
	}
	if verdict.Outcome == kv.Committed {
		linked = linked[:verdict.Key]
		for i, j := range linked {
			j.result.Verdict = kv.Verdict{Version: verdict.Version - kv.Version(len(linked)-1-i)}
		}
	} else {
		linked = nil // the next attempt finds out
	}
	r.end(nil, func(j *job) bool {
		if len(linked) > 0 && j == linked[0] {
			linked = linked[1:]
			return true
		}
		return j.named == nil
	})
	return nil
}

// lost follows a conflict with a writer outside the lane. That has been applied here, so the
// first retries need not wait.
func (r *round) lost(head *kv.Txn, key uint64, took time.Duration) {
	s := r.service
	if r.losses = append(r.losses, key); r.passOn() || len(r.losses) < lossesBeforeTurn {
		return
	}
	if r.lane.draft.Wide() {
		r.end(ErrDeclined, unnamed) // they may be better off apart
	}
	if len(r.jobs) == 0 || key == 0 {
		return
	}
	ctx, cancel := context.WithDeadline(s.ctx, r.jobs[0].until)
	defer cancel()
	if r.turn = kv.NewTurn(head, r.losses, 100*time.Millisecond+4*took); s.takeTurn(ctx, r.turn) != nil {
		time.Sleep(retry.AfterConflict.Delay(min(len(r.losses), 5)))
	}
}
