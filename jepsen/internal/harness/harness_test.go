package harness

import (
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/jepsen/internal/nemesis"
	"github.com/ramdur/ramdur/jepsen/internal/testbed"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

func TestReplicasMustAllBeComparedAndAgree(t *testing.T) {
	core, vnode := admin.NodeVerification{Node: wire.Node{Name: "core1"}}, wire.Node{Name: "vnode1"}
	for name, tc := range map[string]struct {
		other admin.NodeVerification
		want  verdict.Verdict
	}{
		"agrees":    {admin.NodeVerification{Node: vnode}, verdict.Valid},
		"differs":   {admin.NodeVerification{Node: vnode, Differences: []string{"its data differs"}}, verdict.Invalid},
		"unchecked": {admin.NodeVerification{Node: vnode, Unchecked: "it is down"}, verdict.Undecided},
		"missing":   {core, verdict.Undecided},
	} {
		v := &admin.Verification{Nodes: []admin.NodeVerification{core, tc.other}}
		if check := judgeReplicas(v, []string{"core1", "vnode1"}, 0); check.Verdict() != tc.want {
			t.Errorf("%s: want %v, got %v", name, tc.want, check)
		}
	}
}

func TestTooLittleCommittedIsUndecided(t *testing.T) {
	r := &run{Config: Config{Duration: time.Second, MinRate: 1}, meter: workload.NewMeter(time.Now(), time.Second)}
	if check := r.checkLoad(); check.Verdict() != verdict.Undecided {
		t.Error(check)
	}
}

func TestTinyCountsOnlyAloneAndWithEvidence(t *testing.T) {
	for _, tc := range []struct {
		others    []nemesis.Fault
		transfers int
		want      verdict.Verdict
	}{{nil, 1, verdict.Valid}, {nil, 0, verdict.Undecided}, {nemesis.Faults, 1, verdict.Undecided}} {
		r := &run{plan: plan{tiny: true, faults: tc.others}}
		r.result.Events = []testbed.Count{{What: "starts", N: 1}, {What: "transfers", N: tc.transfers, Scarcity: true}}
		if check := r.checkFaults(); check.Verdict() != tc.want {
			t.Errorf("%d other faults, %d transfers: want %v, got %v", len(tc.others), tc.transfers, tc.want, check)
		}
	}
}
