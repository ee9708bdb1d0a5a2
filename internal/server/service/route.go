package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/partition"
)

const (
	// ownerPatience is how long an owner has for a round, and shunPeriod how long one that
	// failed is then left alone.
	ownerPatience = time.Second
	shunPeriod    = 2 * time.Second
)

// importTask is the inverse of a Task's Export.
var importTask func(exported []byte) (Task, error)

// ImportTasksWith lets this process run the tasks of other nodes' Redis ports, whether or not
// it has one open. It is for the init function of that package.
func ImportTasksWith(importer func(exported []byte) (Task, error)) { importTask = importer }

// ownerOf returns the address of the node whose lane a contended key's jobs go to: its owner
// or, without one, the leader. It returns "" if they are to run here.
func (s *Service) ownerOf(key []byte) (addr string) {
	applied := s.cfg.Replica.Applied()
	if len(key) == 0 || applied.Format() < cluster.Format2 || !s.cfg.Replica.Contended(key) {
		return ""
	}
	leader, _ := applied.Config.Members.ByID(s.log.Leadership().Leader)
	name, addr := applied.Config.Ownership.Owners[partition.NewScheme(&applied.Config.Settings).Of(key)], leader.Addr
	for _, node := range s.cfg.Alive() {
		if node.Name == name && node.Role == cluster.RoleVnode {
			addr = node.Addr
		}
	}
	s.lanes.mu.Lock()
	defer s.lanes.mu.Unlock()
	maps.DeleteFunc(s.lanes.shunned, func(_ string, until time.Time) bool { return time.Now().After(until) })
	if _, shunned := s.lanes.shunned[addr]; shunned || addr == s.cfg.Server.Self().Addr {
		return ""
	}
	return addr
}

func (ls *lanes) shun(addr string) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.shunned == nil {
		ls.shunned = map[string]time.Time{}
	}
	ls.shunned[addr] = time.Now().Add(shunPeriod)
}

// passOn has the owner of a contended key carry out the jobs that can travel, and reports
// whether it has. If it fails they run here under the same IDs, and so still only once.
func (r *round) passOn() bool {
	s := r.service
	travels := func(j *job) bool { return j.named != nil && !j.stays && j.bytes < wire.BulkBytes }
	addr := s.ownerOf(r.lane.key)
	if addr == "" {
		return false
	}
	r.bundle()
	request := wire.LaneRequest{Key: r.lane.key}
	for _, j := range r.jobs {
		if travels(j) {
			request.Jobs = append(request.Jobs, *j.named)
		}
	}
	if len(request.Jobs) == 0 {
		return false
	}
	var reply wire.LaneReply
	r.lane.passing.Store(true)
	err := s.peers.Peer(addr).Call(s.ctx, ownerPatience, wire.OpLane, &request, &reply)
	r.lane.passing.Store(false)
	if err != nil || len(reply.Results) != len(request.Jobs) {
		s.lanes.shun(addr)
		for _, j := range r.jobs {
			j.inDoubt, j.stays = j.inDoubt || travels(j) && !errors.Is(err, transport.ErrNotSent), true
		}
		return false
	}
	var newest kv.Version
	r.end(nil, func(j *job) bool {
		if !travels(j) {
			return false
		}
		j.result, reply.Results, j.stays = reply.Results[0], reply.Results[1:], true
		if j.result.Declined || j.result.Verdict.TookEffect() && len(j.result.Replies) != len(j.tasks) {
			j.result = wire.JobResult{}
			return false
		}
		for i, text := range j.result.Replies {
			j.tasks[i].SetReply(text)
		}
		newest = max(newest, j.result.Verdict.Version)
		return true
	})
	ctx, cancel := context.WithTimeout(s.ctx, readTimeout)
	defer cancel()
	_ = s.cfg.Replica.AwaitVersion(ctx, newest) // so that a stale read here sees it; they are done either way
	return true
}

// bundle makes one named job of the tasks of this node's port that can travel.
func (r *round) bundle() {
	var members []*job
	all := &job{named: &wire.Job{Now: r.service.Now()}, until: r.jobs[0].until}
	r.jobs = slices.DeleteFunc(r.jobs, func(j *job) bool {
		if j.named != nil || j.stays || all.bytes+j.bytes >= wire.BulkBytes {
			return false
		}
		run := j.tasks[0].Export()
		if run != nil {
			members, all.tasks, all.named.Runs, all.bytes = append(members, j), append(all.tasks, j.tasks[0]), append(all.named.Runs, run), all.bytes+j.bytes
		}
		return run != nil
	})
	all.named.Txn.ID, all.named.Txn.Snapshot = kv.NewTxnID(), r.service.cfg.Replica.Applied().Version
	all.done = func(err error) {
		if err == nil && !all.result.Verdict.TookEffect() { // it has left the window
			err = ErrDeclined
		}
		for _, j := range members {
			j.done(err)
		}
	}
	if len(members) > 0 {
		r.jobs = append(r.jobs, all)
	}
}
