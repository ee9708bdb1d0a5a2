package admin

import (
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func TestCompareNamesTheNodeThatDiffers(t *testing.T) {
	const core1, core2, core3, vnode1 = 0, 1, 2, 3
	for want, spoil := range map[string]func(n []NodeVerification){
		"": func([]NodeVerification) {},
		"core1 differs at version 9: its data differs in 1 of 2 partitions, first in partition 1": func(n []NodeVerification) { n[core1].digest.Partitions[1].Sum++ },
		"core1 differs at version 9: it is at version 8, not 9":                                   func(n []NodeVerification) { n[core1].digest.Version-- },
		"core2 differs at version 9: its certification state differs":                             func(n []NodeVerification) { n[core2].digest.Window++ },
		"core3 differs at version 9: its settings, members or partition map differ":               func(n []NodeVerification) { n[core3].digest.Config++ },
		"vnode1 differs at version 9: its data differs in 1 of 1":                                 func(n []NodeVerification) { n[vnode1].digest.Partitions[0].Keys-- },
		"vnode1 differs at version 9: 1 of its 5 cached keys differ":                              func(n []NodeVerification) { n[vnode1].digest.CachedWrong++ },
		"core2 was not checked: it is down":                                                       func(n []NodeVerification) { n[core2] = NodeVerification{Node: n[core2].Node, Unchecked: "it is down"} },
		// With one core against another, the vnode decides.
		"core1 differs at version 9: its certification state differs": func(n []NodeVerification) {
			n[core3].Unchecked = "it is down"
			n[core1].digest.Window++
		},
	} {
		v := new(Verification)
		for _, name := range []string{"core1", "core2", "core3", "vnode1"} {
			digest := wire.Digest{Done: true, Version: 9, Partitions: []wire.PartitionDigest{{Keys: 2, Sum: 20}, {Partition: 1, Keys: 3, Sum: 30}}}
			v.Nodes = append(v.Nodes, NodeVerification{Node: wire.Node{Role: cluster.RoleCore, Name: name}, digest: digest})
		}
		owner := &v.Nodes[vnode1]
		owner.Role, owner.digest.Partitions, owner.digest.Cached = cluster.RoleVnode, owner.digest.Partitions[1:], 5
		spoil(v.Nodes)
		v.compare()
		if err := v.Err(); (err == nil) != (want == "") || err != nil && !strings.HasPrefix(err.Error(), want) {
			t.Errorf("error is %v; want %q", err, want)
		}
	}
}

func TestVnodesAloneVerifyNothing(t *testing.T) {
	v := &Verification{Nodes: []NodeVerification{{Node: wire.Node{Role: cluster.RoleVnode, Name: "vnode1"}}}}
	if v.compare(); v.Err() == nil {
		t.Error("a vnode passed with no core to compare it with")
	}
}
