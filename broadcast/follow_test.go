package broadcast

import (
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestLogClockGoesOnFromTheLeadersTime(t *testing.T) {
	leaders := kv.Time(time.Now().Add(24 * time.Hour).UnixNano())

	clock := logClock{wall: time.Now}
	clock.set(leaders.Add(time.Hour))
	clock.follow([]*pb.Entry{{Data: entryData(leaders)}, {}})
	if got := clock.stamp(); got < leaders || got >= leaders.Add(time.Hour) {
		t.Errorf("the next stamp is %v from the leader's last", time.Duration(got-leaders))
	}
}
