package nemesis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// changePatience outlasts the other faults of an episode by far.
const changePatience = 90 * time.Second

// ErrStuck means that a change of membership never completed.
var ErrStuck = errors.New("the cluster did not complete the change")

// persist repeats an operator's request until it succeeds. It goes on past the end
// of the run, since a change cannot be left half done.
func (in *injection) persist(request func(context.Context, admin.Cluster) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(in.ctx), changePatience)
	defer cancel()
	go func() {
		select {
		case <-in.Bed.Crashed():
			cancel()
		case <-ctx.Done():
		}
	}()
	if err := workload.Insist(ctx, func() error {
		attempt, cancel := context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
		return request(attempt, in.Bed.Admin())
	}); err != nil {
		return fmt.Errorf("%w: %w", ErrStuck, err)
	}
	return nil
}

func transfer(in *injection) error {
	cores := in.Bed.Names(cluster.RoleCore)
	if len(cores) < 2 {
		return errNoTarget
	}
	in.describe("among %s", list(cores))
	ctx, cancel := context.WithTimeout(in.ctx, in.hold)
	defer cancel()
	for moves := 0; ; {
		before := in.Bed.Leader()
		target := pick(in.rand, without(cores, before))
		_, err := in.Bed.Admin().Member(ctx, wire.MemberRequest{Action: wire.MemberLead, Name: target})
		if err == nil && before != "" && in.Bed.Leader() == target {
			moves++
		}
		if !workload.Sleep(ctx, between(in.rand, 0, 600*time.Millisecond)) {
			in.measured(moves, "the leader changed %d times")
			return nil
		}
	}
}

// replace adds a node of the victim's role and removes the victim, so the cluster
// is a node larger or smaller for a while.
func (in *injection) replace(victim string, role cluster.Role, mayShrink bool, remove func() error) error {
	claimed, release := in.claim(victim)
	defer release()
	if len(claimed) == 0 {
		return errNoTarget
	}
	var added string
	add := func() (err error) {
		// The new node is open to other faults, but only once it has started.
		in.mu.Lock()
		added, err = in.Bed.Add(role)
		in.mu.Unlock()
		if err != nil {
			return err
		}
		return in.persist(func(context.Context, admin.Cluster) error { return in.serves(added) })
	}
	first, second, order := add, remove, "add, then remove"
	if mayShrink && in.rand.IntN(2) == 0 {
		first, second, order = remove, add, "remove, then add"
	}
	in.describe("%s (%s)", victim, order)
	if err := first(); err != nil {
		return err
	}
	workload.Sleep(in.ctx, in.hold/2)
	if err := second(); err != nil {
		return err
	}
	in.event.Effect = fmt.Sprintf("%s serves in its place", added)
	return nil
}

// serves returns nil if the node is up to date and, if it is a core, votes.
func (in *injection) serves(name string) error {
	switch status, answered := in.Bed.Statuses(name)[name]; {
	case !answered:
		return fmt.Errorf("%s does not answer", name)
	case !slices.Contains([]wire.State{wire.StateReady, wire.StateLoading, wire.StateOverflow}, status.State):
		return fmt.Errorf("%s is %s", name, status.State)
	}
	return nil
}

func replaceCore(in *injection) error {
	if !in.membership.TryLock() {
		return errNoTarget
	}
	defer in.membership.Unlock()
	cores := in.Bed.Names(cluster.RoleCore)
	victim, deadFirst := in.leaderOr(cores), len(cores) > 2 && in.rand.IntN(3) == 0
	return in.replace(victim, cluster.RoleCore, len(cores) > 2, func() error {
		if in.Bed.ExpectRemoval(victim); deadFirst {
			in.Bed.Kill(victim)
		}
		if err := in.persist(func(ctx context.Context, operator admin.Cluster) error { return removeCore(ctx, operator, victim) }); err != nil {
			return err
		}
		workload.Sleep(in.ctx, in.hold/4) // it may not know yet, and goes on serving
		return in.Bed.Retire(victim)
	})
}

func removeCore(ctx context.Context, operator admin.Cluster, name string) error {
	roster, err := operator.Member(ctx, wire.MemberRequest{Action: wire.MemberRemove, Name: name})
	if wire.CodeOf(err) == wire.CodeRefused { // an earlier request may have done it
		roster, err = operator.Member(ctx, wire.MemberRequest{Action: wire.MemberList})
	}
	if _, listed := roster.Members.ByName(name); err == nil && listed {
		return fmt.Errorf("%s is still a member", name)
	}
	return err
}

func replaceVnode(in *injection) error {
	vnodes := in.Bed.Nodes(cluster.RoleVnode, cluster.RoleCache)
	if len(vnodes) == 0 {
		return errNoTarget
	}
	victim, graceful := pick(in.rand, vnodes), in.rand.IntN(2) == 0
	return in.replace(victim.Name, victim.Role, true, func() error {
		if graceful {
			in.Bed.Stop(victim.Name)
		}
		return in.Bed.Retire(victim.Name)
	})
}
