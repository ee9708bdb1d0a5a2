package service

import (
	"bytes"
	"cmp"
	"slices"
	"sync"

	"github.com/maypok86/otter/v2"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

const (
	resultsPerCall = 4
	// resultOverhead is the memory of a stored result beside its parts.
	resultOverhead = 256
)

// results holds what clients share of their cacheable functions' results. It is
// outside the log, and may be lost at any time. Nothing is ever invalidated: a result
// says where it is known to hold, and the window extends that when it is asked for.
type results struct {
	replica *replica.Replica
	mu      sync.Mutex                        // held to replace a list
	byCall  *otter.Cache[string, []kv.Result] // newest first; never modified
}

func newResults(r *replica.Replica, limitBytes int64) *results {
	return &results{replica: r, byCall: otter.Must(&otter.Options[string, []kv.Result]{
		MaximumWeight: uint64(limitBytes),
		Weigher: func(call string, list []kv.Result) uint32 {
			size := len(call)
			for i := range list {
				size += resultOverhead + list[i].Bytes()
			}
			return uint32(size)
		},
	})}
}

// ResultBytes returns the memory that shared results take.
func (s *Service) ResultBytes() int { return int(s.results.byCall.WeightedSize()) }

func (rs *results) serveGet(req *transport.Request) error {
	var request wire.SharedResult
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	list := rs.extend(request.Call)
	var reply wire.SharedResult
	if i := slices.IndexFunc(list, func(r kv.Result) bool { return r.Overlaps(request.Interval) }); i >= 0 {
		reply = wire.SharedResult{Call: request.Call, Result: list[i]}
	}
	req.Reply(&reply)
	return nil
}

// extend returns a call's results, with the newest brought up to date if it still holds.
func (rs *results) extend(call string) []kv.Result {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	list, _ := rs.byCall.GetIfPresent(call)
	if len(list) > 0 {
		if until := rs.replica.HoldsUntil(&list[0].Reads, list[0].Until); until > list[0].Until &&
			!list[0].Deadline.Before(rs.replica.Applied().ReadersTime()) {
			list = slices.Clone(list)
			list[0].Until = until
			rs.byCall.Set(call, list)
		}
	}
	return list
}

// servePut answers 1 if the result contradicts one that is stored, and otherwise 0.
func (rs *results) servePut(req *transport.Request) error {
	var shared wire.SharedResult
	if err := req.Body.Whole(&shared); err != nil {
		return err
	}
	if shared.Call == "" || shared.From > shared.Until {
		return wire.Errorf(wire.CodeInvalid, "a result needs a call, and a version at which it holds")
	}
	// What is said of versions that this node lacks is not taken on trust.
	if shared.Until = min(shared.Until, rs.replica.Applied().Version); shared.From > shared.Until {
		req.Reply(wire.Number(0))
		return nil
	}
	rs.extend(shared.Call)
	rs.mu.Lock()
	defer rs.mu.Unlock()
	var contradicts wire.Number
	before, _ := rs.byCall.GetIfPresent(shared.Call)
	list := []kv.Result{shared.Result}
	for _, other := range before {
		if !other.Overlaps(shared.Interval) {
			list = append(list, other)
		} else if !bytes.Equal(other.Value, shared.Value) {
			contradicts = 1
		}
	}
	slices.SortFunc(list, func(a, b kv.Result) int { return cmp.Compare(b.From, a.From) })
	rs.byCall.Set(shared.Call, slices.Clone(list[:min(len(list), resultsPerCall)]))
	req.Reply(contradicts)
	return nil
}
