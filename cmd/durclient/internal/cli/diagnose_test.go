package cli

import (
	"fmt"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func (r result) spares(phrases ...string) {
	r.t.Helper()
	for _, phrase := range phrases {
		if strings.Contains(r.stderr, phrase) {
			r.t.Errorf("%.60q says %q, with %q in it", r.args, r.stderr, phrase)
		}
	}
}

func TestSilenceIsNotBlamedOnTheMajority(t *testing.T) {
	t.Parallel()
	l := listen(t)
	for _, command := range []string{"get", "backup"} {
		user{t, l.Addr().String()}.run(command, "-", "--timeout", "100ms").exits(exitFailed, "No node answers at").spares("majority", "timed out (timed out)")
	}
	testcluster.Must(t, l.Close())
}

func TestTheMajorityIsBlamedOnlyWhenItIsLost(t *testing.T) {
	t.Parallel()
	c, u := start(t, 3, 0)
	testcluster.Must(t, c.Kill("core3"))
	u.run("put", "k", "v").exits(exitDone)
	u.run("get", "k", "--timeout", "1ns").exits(exitFailed, "--timeout").spares("majority", "Nothing is listening")
	testcluster.Must(t, c.Kill("core2"))
	u.run("get", "k", "--timeout", "300ms").exits(exitFailed, "majority", "core1 reaches 1 of 3", "Start core2 or core3")
}

func TestALackOfALeaderIsPutDownToItsCause(t *testing.T) {
	up, down, full := wire.NodeStatus{State: wire.StateStale}, wire.NodeStatus{State: wire.StateDown}, wire.NodeStatus{State: wire.StateStale, Room: wire.RoomNone}
	for _, c := range []struct {
		cores []wire.NodeStatus
		want  string
	}{
		{[]wire.NodeStatus{up, up, down}, "enough cores answer"},
		{[]wire.NodeStatus{up, up, full}, "enough cores answer"},
		{[]wire.NodeStatus{full, down, down}, "a majority of the cores; start core2 or core3."},
		{[]wire.NodeStatus{up, down, {State: wire.StateLearner}}, "a majority of the cores; start core2."},
		{[]wire.NodeStatus{up, down, full}, "too full to take the log on core3."},
	} {
		for i := range c.cores {
			c.cores[i].Node = wire.Node{Role: cluster.RoleCore, Name: fmt.Sprint("core", i+1)}
		}
		if got := explainNoLeader(&wire.Status{Nodes: c.cores}); !strings.Contains(got, c.want) {
			t.Errorf("%q lacks %q", got, c.want)
		}
	}
}
