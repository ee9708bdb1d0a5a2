package broadcast

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const patience = time.Minute

// recorder is a machine that only passes on the entries.
type recorder struct {
	Machine
	applied chan cluster.Entry
}

func (r recorder) Apply(entries []cluster.Entry) error {
	for _, e := range entries {
		r.applied <- e
	}
	return nil
}

// loneNode is a sole voter that has crashed with a checkpoint at entry 1.
type loneNode struct {
	*Node
	t       *testing.T
	applied chan cluster.Entry
}

func newLoneNode(t *testing.T, l *Log) loneNode {
	machine := recorder{applied: make(chan cluster.Entry, 100)}
	members := new(cluster.Membership).With(cluster.Core{ID: 1, Name: "core1", Disk: 1})
	n, err := NewNode(Config{
		ID: 1, Server: transport.NewServer(wire.Hello{}, units.MiB, quiet), Log: l, Machine: machine, RetainBytes: units.MiB,
		Applied:  &cluster.State{Position: cluster.Position{Index: 1, Term: 1}, Config: cluster.Config{Members: members}},
		OnLeader: func() {}, Fail: func(err error) { t.Error(err) }, Clock: time.Now, Logger: quiet,
	})
	must(t, err)
	t.Cleanup(func() {
		n.Close()
		n.Wait()
		must(t, l.Close())
	})
	return loneNode{Node: n, t: t, applied: machine.applied}
}

func (n loneNode) next() cluster.Entry {
	select {
	case e := <-n.applied:
		return e
	case <-time.After(patience):
		n.t.Fatal("no entry was applied")
		panic("unreachable")
	}
}

func TestSoleVoterReadsWhatItAcknowledgedBeforeACrash(t *testing.T) {
	const last = 6 // and the stored commit index is one less
	n := newLoneNode(t, logOf(t, vfs.NewMem(), last, entryData(1)))
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	n.Start()
	index, err := n.ReadIndex(ctx)
	for errors.Is(err, errNoLeader) && ctx.Err() == nil {
		index, err = n.ReadIndex(ctx)
	}
	if err != nil || index < last {
		t.Fatalf("read index is %d, error %v; entry %d was committed", index, err, last)
	}
}

// The entries that a restart applies at once end with one that has no time.
func TestLogTimeGoesOnAfterTheClockWasSetBack(t *testing.T) {
	ahead := kv.Time(time.Now().Add(time.Hour).UnixNano())
	l := logOf(t, vfs.NewMem(), 1, nil)
	must(t, l.save([]*pb.Message{appendRequest(3, 1, 3, newEntry(2, 2, entryData(ahead)), newEntry(3, 3, nil))}))
	n := newLoneNode(t, l)
	n.Start()
	for n.next().Term <= 3 {
	}
	n.Stamp()
	if got := n.next().Time; got < ahead {
		t.Fatalf("log time went back by %v", time.Duration(ahead-got))
	}
}
