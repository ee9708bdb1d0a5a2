package client_test

import (
	"bytes"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	pb "go.etcd.io/raft/v3/raftpb"
	"google.golang.org/protobuf/proto"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// The pattern of a rate limiter: the increments keep the deadline, and must not
// keep the key.
func TestBusyCounterExpires(t *testing.T) {
	db, prefix := sharedDB(t)
	ctx := testcluster.Context(t)
	const start = 1_000_000_000
	must(t, db.Put(ctx, prefix, fmt.Append(nil, start), client.TTL(200*time.Millisecond)))
	for n := int64(start); n >= start; {
		var err error
		n, err = db.Increment(ctx, prefix, 1)
		must(t, err)
	}
}

// While a large entry is on its way over a slow link, heartbeats must get past it.
func TestHeartbeatsOvertakeALargeEntry(t *testing.T) {
	c, n := startBehind(t, 3, 0)
	ctx := testcluster.Context(t)
	leader, err := c.Leader(ctx)
	must(t, err)
	db := c.Dial(leader)

	value := bytes.Repeat([]byte("v"), units.MiB)
	var heldTerm sync.Map // by callee
	var overtook atomic.Bool
	release := n.stall(func(f *frame) bool {
		var blob wire.Blob
		var m pb.Message
		if f.op != wire.OpRaft || codec.Unmarshal(f.body, &blob) != nil || proto.Unmarshal(blob, &m) != nil {
			return false
		}
		if len(blob) > len(value) {
			heldTerm.Store(f.callee, m.GetTerm())
			return true
		}
		if term, held := heldTerm.Load(f.callee); held && m.GetType() == pb.MsgHeartbeat && m.GetTerm() == term {
			overtook.Store(true)
		}
		return false
	})
	committed := make(chan error, 1)
	go func() { committed <- db.Put(ctx, "large", value) }()
	testcluster.Eventually(t, func() error {
		if !overtook.Load() {
			return errors.New("no heartbeat of the same term has passed the entry")
		}
		return nil
	})
	release()
	must(t, <-committed)
}
