package service

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// serveAdd completes a library's transaction in the lane of one of its counters.
func (s *Service) serveAdd(req *transport.Request) error {
	encoded, named := bytes.Clone(req.Body.Rest()), make([]wire.Job, 1)
	if err := codec.Unmarshal(encoded, &named[0]); err != nil {
		return err
	}
	adds := named[0].Adds
	if len(adds) == 0 || len(named[0].Runs) > 0 {
		return wire.Errorf(wire.CodeInvalid, "a client's job has adds, and no runs")
	}
	key := adds[0].Key
	if len(adds) > 1 {
		if i := slices.IndexFunc(adds, func(add wire.Add) bool { return s.cfg.Replica.Contended(add.Key) }); i >= 0 {
			key = adds[i].Key
		}
	}
	return s.accept(req, len(encoded), key, named, false)
}

func (s *Service) serveLane(req *transport.Request) error {
	encoded, request := bytes.Clone(req.Body.Rest()), new(wire.LaneRequest)
	if err := codec.Unmarshal(encoded, request); err != nil {
		return err
	}
	s.lanes.mu.Lock()
	l := s.lanes.byKey[string(request.Key)]
	s.lanes.mu.Unlock()
	// Two nodes that disagree about the owner would wait for each other.
	if len(request.Jobs) == 0 || l != nil && l.passing.Load() {
		req.Reply(&wire.LaneReply{Results: slices.Repeat([]wire.JobResult{{Declined: true}}, len(request.Jobs))})
		return nil
	}
	return s.accept(req, len(encoded), request.Key, request.Jobs, true)
}

// order is the jobs of one request. With an error, any of several may have been carried out.
type order struct {
	service   *Service
	responder transport.Responder
	charge    int
	passedOn  bool
	jobs      []*job

	mu      sync.Mutex
	ended   int
	failure error
}

// accept puts a request's jobs in a lane, once this node has all that their senders had seen.
func (s *Service) accept(req *transport.Request, size int, key []byte, named []wire.Job, passedOn bool) error {
	applied, err := s.serving()
	if err != nil {
		return err
	}
	if applied.Format() < cluster.Format2 {
		return s.lacksFormat2()
	}
	o, until := &order{service: s, charge: 2*size + pendingBytes*len(named), passedOn: passedOn}, time.Now().Add(commitTimeout)
	var seen kv.Version
	for i := range named {
		j := &job{named: &named[i], bytes: named[i].Bytes(), until: until, stays: passedOn}
		j.done = func(err error) { o.end(j, err) }
		if j.tasks, err = importTasks(j.named.Runs); err != nil {
			return err
		}
		o.jobs, seen = append(o.jobs, j), max(seen, j.named.Txn.Snapshot)
		for _, read := range j.named.Txn.Relaxed {
			seen = max(seen, read.Until)
		}
	}
	if !s.tasks.Take(o.charge) {
		s.metrics.Overloads.Inc()
		return wire.Errorf(wire.CodeOverloaded, "%s has too many requests in progress", s.name)
	}
	if o.responder = req.Later(); applied.Version >= seen {
		s.enqueue(key, o.jobs...)
		return nil
	}
	s.wg.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, readTimeout)
		defer cancel()
		if o.failure = s.cfg.Replica.AwaitVersion(ctx, seen); o.failure != nil {
			o.answer()
		} else {
			s.enqueue(key, o.jobs...)
		}
	})
	return nil
}

func importTasks(runs [][]byte) (tasks []Task, err error) {
	if len(runs) > 0 && importTask == nil {
		return nil, wire.Errorf(wire.CodeRefused, "this process cannot run Redis commands")
	}
	tasks = make([]Task, len(runs))
	for i := 0; i < len(runs) && err == nil; i++ {
		tasks[i], err = importTask(runs[i])
	}
	return tasks, err
}

func (o *order) end(j *job, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	switch {
	case errors.Is(err, ErrDeclined):
		j.result = wire.JobResult{Declined: true}
	case err != nil:
		o.failure = err
	default:
		for _, task := range j.tasks {
			j.result.Replies = append(j.result.Replies, task.Reply())
		}
	}
	if o.ended++; o.ended == len(o.jobs) {
		o.answer()
	}
}

func (o *order) answer() {
	defer o.service.tasks.Give(o.charge)
	switch {
	case o.failure != nil:
		o.responder.Fail(o.failure)
	case o.passedOn:
		reply := &wire.LaneReply{Results: make([]wire.JobResult, len(o.jobs))}
		for i, j := range o.jobs {
			reply.Results[i] = j.result
		}
		o.responder.Reply(reply)
	default:
		o.responder.Settle(wire.OpReply, &o.jobs[0].result)
	}
}
