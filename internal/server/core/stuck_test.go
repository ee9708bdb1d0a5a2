package core_test

import (
	"fmt"
	"testing"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// A leader whose fsync hangs goes on sending heartbeats, and after 32 MiB that it
// cannot apply, Raft refuses every proposal.
func TestLeaderWithAHungDiskHandsOver(t *testing.T) {
	r := startRig(t, 3, 0)
	leader, db := r.leader(), r.Dial(r.follower())
	released := make(chan struct{})
	defer close(released)
	hang := r.disk(leader).setTrap(touching("/log/"), 0, func() error {
		<-released
		return nil
	})
	for i := range 10 {
		must(t, db.Put(testcluster.Context(t), fmt.Sprint("key", i), make([]byte, 4*units.MiB)))
	}
	if !hang.hasSprung() {
		t.Fatal("the leader's disk never hung")
	}
}
