package broadcast

import (
	"sync/atomic"
	"testing"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/units"
)

func TestFollowerOnASlowLinkIsSentEachEntryOnce(t *testing.T) {
	const entries, entryBytes, beatsPerEntry = 10, 4 * units.MiB, 10
	g := startGroup(t, 3)
	g.reset(true, route{1, 3})
	for range entries {
		g.commit(1, make([]byte, entryBytes), 1)
	}

	// An entry takes as long to cross the link as several rounds of strict reads,
	// which commit keeps up while it waits.
	var sent, beats atomic.Int64
	g.watch(func(m *pb.Message) bool {
		if m.GetFrom() == 3 && m.GetType() == pb.MsgHeartbeatResp {
			beats.Add(1)
		}
		for _, e := range m.GetEntries() {
			if m.GetTo() == 3 && m.GetType() == pb.MsgApp {
				sent.Add(int64(len(e.GetData())))
				due := beats.Load() + beatsPerEntry
				g.delay(func() bool { return beats.Load() >= due })
			}
		}
		return true
	})
	g.heal()
	g.connect()
	g.commit(1, nil, 3)
	if got, want := sent.Load(), int64(entries*entryBytes); got > want+entryBytes+units.KiB {
		t.Fatalf("%v were sent for %v of entries", units.Bytes(got), units.Bytes(want))
	}
}
