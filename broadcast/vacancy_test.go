package broadcast

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// awaitSuccessor waits until the cores but the first agree on one of them, which must
// have taken one election.
func (g *group) awaitSuccessor(old Leadership) cluster.CoreID {
	g.t.Helper()
	var now Leadership
	g.await("a new leader", func() bool {
		now = g.voters[2].Leadership()
		return now.Leader > 1
	})
	g.commit(now.Leader, nil, g.ids()[1:]...)
	if got := g.voters[now.Leader].Leadership(); got != (Leadership{now.Leader, old.Term + 1}) {
		g.t.Fatalf("%+v followed %+v", got, old)
	}
	return now.Leader
}

func TestDeadLeaderIsReplacedWithoutATimeout(t *testing.T) {
	for _, port := range []string{"closed", "behind a proxy"} {
		t.Run(port, func(t *testing.T) {
			g := startGroup(t, 3)
			old := g.voters[1].Leadership()
			if port == "closed" {
				must(t, g.voters[1].proxy.Close())
			}
			g.voters[1].kill()
			g.awaitSuccessor(old)
		})
	}
}

func TestFollowerWithMoreOfTheLogSucceeds(t *testing.T) {
	g := startGroup(t, 3)
	old := g.voters[1].Leadership()
	g.watch(func(m *pb.Message) bool { return m.GetFrom() != 1 || m.GetTo() != 2 })
	g.commit(1, nil, 3)
	g.voters[1].kill()
	if next := g.awaitSuccessor(old); next != 3 {
		t.Fatalf("core %d leads without a committed entry", next)
	}
}

func TestFollowerWithAFullDiskLetsAnotherSucceed(t *testing.T) {
	g := startGroup(t, 3)
	g.voters[2].SetSpace(Space{Aside: true})
	g.voters[1].kill()
	g.await("core 3 to lead", g.voters[3].IsLeader)
}

func TestFollowersThatStandTogetherDoNotSplitTheVote(t *testing.T) {
	for _, size := range []cluster.CoreID{3, 5} {
		t.Run(fmt.Sprint(size, " cores"), func(t *testing.T) {
			g := startGroup(t, size)
			old := g.voters[1].Leadership()
			// No request arrives until all are on their way, and no answer until its
			// recipient has heard from core 2.
			var asked, answered sync.Map
			var requests atomic.Int64
			g.watch(func(m *pb.Message) bool {
				r := route{cluster.CoreID(m.GetFrom()), cluster.CoreID(m.GetTo())}
				switch {
				case m.GetType() == pb.MsgPreVote && r.to != 1:
					if _, again := asked.LoadOrStore(r, true); !again {
						requests.Add(1)
					}
					g.delay(func() bool { return requests.Load() == int64((size-1)*(size-2)) })
				case m.GetType() == pb.MsgPreVoteResp && r.to == 2:
					answered.Store(r.from, true)
				case m.GetType() == pb.MsgPreVoteResp:
					g.delay(func() bool {
						_, heard := answered.Load(r.to)
						return heard
					})
				}
				return true
			})
			g.voters[1].kill()
			if next := g.awaitSuccessor(old); next != 2 {
				t.Fatalf("core %d leads, and not the first among equals", next)
			}
		})
	}
}

func (g *group) requireLeadership(want Leadership) {
	g.t.Helper()
	g.commit(want.Leader, nil, g.ids()...)
	for id, v := range g.voters {
		if got := v.Leadership(); got.Term != want.Term || id == want.Leader && got != want {
			g.t.Fatalf("core %d has %+v, and had %+v", id, got, want)
		}
	}
}

func TestFlappingLinkLeavesTheLeaderInPlace(t *testing.T) {
	for name, routes := range map[string][]route{"both ways": {{1, 2}, {2, 1}}, "from the leader": {{1, 2}}, "to the leader": {{2, 1}}} {
		t.Run(name, func(t *testing.T) {
			g := startGroup(t, 3)
			old := g.voters[1].Leadership()
			var preVotes atomic.Int64
			g.watch(func(m *pb.Message) bool {
				if m.GetType() == pb.MsgPreVote && m.GetTo() == 3 {
					preVotes.Add(1)
				}
				return true
			})
			for range 5 {
				before := preVotes.Load()
				g.reset(true, routes...)
				if len(routes) == 2 { // while its log is as good as any
					g.await("core 2 to stand", func() bool { return preVotes.Load() > before+3 })
				}
				g.commit(1, nil, 1, 3)
				g.heal()
				g.connect()
				g.requireLeadership(old)
			}
		})
	}
}

func TestResetOfAllItsConnectionsLeavesTheLeaderInPlace(t *testing.T) {
	g := startGroup(t, 3)
	old := g.voters[1].Leadership()
	for range 5 {
		two, three := g.dialled(route{2, 1}), g.dialled(route{3, 1})
		g.reset(false, route{1, 2}, route{2, 1}, route{1, 3}, route{3, 1})
		g.await("the followers to look for the leader", func() bool { return g.dialled(route{2, 1}) > two && g.dialled(route{3, 1}) > three })
		g.connect()
		g.requireLeadership(old)
	}
}
