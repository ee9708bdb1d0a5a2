package core_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func (r *rig) member(action wire.MemberAction, name string) error {
	_, err := r.Admin().Member(testcluster.Context(r.t), wire.MemberRequest{Action: action, Name: name})
	return err
}

func (r *rig) wantVoters(n int) {
	r.t.Helper()
	if members := r.members(); len(members.Voters()) != n || len(members.Cores) != n {
		r.t.Fatalf("want %d voters, have %+v", n, members.Cores)
	}
}

// wantRemoved waits for a core to find out that it was removed.
func (r *rig) wantRemoved(name string) {
	r.t.Helper()
	await(r.t, name+" to stop", r.Server(name).Failed())
	wantError(r.t, r.Stop(name), "has been removed from the cluster", "empty data directory and --join")
}

func TestClusterGrowsAndShrinksUnderLoad(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, 1)
	l := startLedger(t, r.Dial())
	for size := 2; size <= 5; size++ {
		l.advance(5)
		_, err := r.Add(testcluster.Context(t), cluster.RoleCore)
		must(t, err)
		r.wantVoters(size)
	}
	r.Verify()

	for size := 4; size >= 1; size-- {
		l.advance(5)
		name := r.leader()
		if size == 3 {
			name = r.Running()[slices.IndexFunc(r.Running(), func(other string) bool { return other != name })]
		}
		must(t, r.member(wire.MemberRemove, name))
		r.wantRemoved(name)
		r.wantVoters(size)
	}
	wantError(t, r.member(wire.MemberRemove, r.leader()), "the only voting core")
	l.finish(r.Cluster)
}

func TestCoreRemovedWhileItWasDownStops(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0)
	l := startLedger(t, r.Dial())
	name := r.follower()
	must(t, r.Kill(name))
	must(t, r.member(wire.MemberRemove, name))
	r.start(name)
	r.wantRemoved(name)
	r.wantVoters(2)
	l.finish(r.Cluster)
}

func TestLeadershipGoesWhereItIsSent(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1)
	l := startLedger(t, r.Dial())
	for range 3 {
		name := r.follower()
		must(t, r.member(wire.MemberLead, name))
		if leader := r.leader(); leader != name {
			t.Fatalf("%s leads, not %s", leader, name)
		}
		l.advance(3)
	}
	wantError(t, r.member(wire.MemberLead, "vnode1"), `no core is named "vnode1"`)
	l.finish(r.Cluster)
}

func TestLeaderLogsTheCoresThatComeAndGo(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 0)
	name := r.follower()
	wantLogged := func(message string) {
		t.Helper()
		testcluster.Eventually(t, func() error {
			if !slices.ContainsFunc(r.Running(), func(leader string) bool { return r.logged(leader, message, "name="+name) > 0 }) {
				return fmt.Errorf("nobody has logged %q of %s", message, name)
			}
			return nil
		})
	}
	wantLogged("added a core, as a learner")
	must(t, r.Kill(name))
	wantLogged("lost a core: it is unreachable")
	r.start(name)
	wantLogged("regained a core: it is reachable again")
	must(t, r.member(wire.MemberRemove, name))
	r.wantRemoved(name)
	wantLogged("removed a core")
}
