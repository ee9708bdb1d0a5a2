package broadcast

import (
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestLogClockGoesOnFromTheLeadersTime(t *testing.T) {
	leaders := kv.Time(time.Now().Add(24 * time.Hour).UnixNano())
	w := codec.NewWriter(nil)
	(&batch{payloads: codec.NewWriter(nil)}).encode(w, leaders)

	clock := logClock{wall: time.Now}
	clock.set(leaders.Add(time.Hour))
	clock.follow([]*pb.Entry{{Data: w.Buf}, {}})
	if got := clock.stamp(); got < leaders || got >= leaders.Add(time.Hour) {
		t.Errorf("the next stamp is %v from the leader's last", time.Duration(got-leaders))
	}
}
