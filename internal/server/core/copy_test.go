package core_test

import (
	"reflect"
	"slices"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

var copyAdvice = []string{"is a copy", "durclient backup", "durclient restore"}

func TestACopiedClusterCannotTouchTheOriginal(t *testing.T) {
	t.Parallel()
	original := foundSite(t)
	original.kill(0, 1, 2)
	master := original.copied()
	original.start(0, 1, 2)
	original.awaitVoters(3)
	before, err := original.roster()
	must(t, err)

	trials := int64(50)
	if testing.Short() {
		trials = 5
	}
	for trial := range trials {
		copies := master.copied()
		for i := range copies.cores {
			must(t, copies.startWith(i, func(cfg *core.Config) {
				cfg.Join = [][]string{copies.addrs, nil, original.addrs, slices.Concat(copies.addrs, original.addrs)}[max(0, trial%8-4)]
			}))
		}
		for _, addr := range copies.addrs {
			txn := &kv.Txn{ID: kv.NewTxnID(), Snapshot: 1, Writes: []kv.Write{{Key: []byte("counter"), Value: []byte("-1")}}}
			if _, err := transport.Ask(testcluster.Context(t), addr, wire.Hello{}, wire.OpCommit, txn, new(kv.Verdict)); err == nil {
				t.Fatalf("trial %d: a copy took a commit", trial)
			}
		}
		original.wantIncrement(2 + trial)
		for i := range copies.cores {
			copies.wantRefused(i, copyAdvice...)
		}
	}
	if after, err := original.roster(); err != nil || !reflect.DeepEqual(after.Members, before.Members) {
		t.Errorf("the members were %+v, and are %+v, %v", before.Members, after.Members, err)
	}
	original.verify()
}

func TestACopyWithTheAddressOfItsOriginalIsRefused(t *testing.T) {
	t.Parallel()
	original := foundSite(t)
	err := original.copied().startWith(1, func(cfg *core.Config) { cfg.Advertise, cfg.Join = original.addrs[1], original.addrs })
	wantError(t, err, append(copyAdvice, "--advertise")...)
	original.wantIncrement(2)
}

// With its original down, a copy is a core that has moved. The original is then the copy.
func TestAnOldCopyTakesTheSeatOfADeadCoreUnderANewID(t *testing.T) {
	t.Parallel()
	s := foundSite(t)
	old := s.copied()
	s.wantIncrement(2)
	s.kill(2)
	s.addrs[2], old.addrs[2], s.disks[2], old.disks[2] = old.addrs[2], s.addrs[2], old.disks[2], s.disks[2]
	s.start(2)
	s.awaitVoters(3)
	s.wantIncrement(3)
	if roster, err := s.roster(); err != nil || !roster.Members.Removed(3) {
		t.Fatalf("the members are %+v, %v", roster.Members, err)
	}
	must(t, old.startWith(2, func(cfg *core.Config) { cfg.Join = s.addrs }))
	old.wantRefused(2, "has been removed", "a copy of its directory has taken its place")
	s.wantIncrement(4)
	s.verify()
}

// While the originals are down, copies cannot be told from cores that have moved.
func TestSidesThatWentOnApartNeverMerge(t *testing.T) {
	t.Parallel()
	original := foundSite(t)
	original.kill(0, 1, 2)
	fork := original.copied()
	fork.start(0, 1, 2)
	fork.awaitVoters(3)
	original.start(0, 1, 2)
	original.awaitVoters(3)
	for sum := range int64(5) {
		fork.wantIncrement(2 + sum)
	}
	original.wantIncrement(2)

	// Each core is now told of all six, and is for a while without a leader.
	both := slices.Concat(original.addrs, fork.addrs)
	original.kill(0, 1, 2)
	fork.kill(0, 1, 2)
	for i := range 3 {
		for _, side := range []*site{original, fork} {
			must(t, side.startWith(i, func(cfg *core.Config) { cfg.Join = both }))
		}
	}
	original.awaitVoters(3)
	fork.awaitVoters(3)
	original.wantIncrement(3)
	fork.wantIncrement(7)
	original.verify()
	fork.verify()
}
