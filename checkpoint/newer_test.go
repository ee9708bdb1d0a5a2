package checkpoint

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

func TestANewerFormatIsNotCalledCorrupt(t *testing.T) {
	s, newer := newStore(t), testConfig
	newer.Format = cluster.NewestFormat + 1
	must(t, s.Commit(&cluster.Progress{Position: s.Position(), Config: &newer}))
	s.checkpoint()
	must(t, s.Close())
	if _, err := Open(s.dir, disk.Inspect, slog.New(slog.DiscardHandler)); !errors.Is(err, cluster.ErrNewerFormat) || errors.Is(err, disk.ErrCorrupt) {
		t.Fatalf("the error is %v", err)
	}
}
