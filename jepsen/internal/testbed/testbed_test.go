package testbed

import (
	"context"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/network"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// brokenCore returns an overlay in which a core fails to stop. It replaces the
// file that the movable clock also changes.
func brokenCore(t *testing.T) string {
	const original = "../../../internal/server/core/core.go"
	text, err := os.ReadFile(original)
	must(t, err)
	broken := strings.Replace(string(text), "return c.stop(true)", `return errors.Join(c.stop(true), errors.New("broken on purpose"))`, 1)
	replacement, path := filepath.Join(t.TempDir(), "core.go"), filepath.Join(t.TempDir(), "overlay.json")
	encoded, err := json.Marshal(overlay{Replace: map[string]string{original: replacement}})
	must(t, errors.Join(err, os.WriteFile(replacement, []byte(broken), 0o644), os.WriteFile(path, encoded, 0o644)))
	return path
}

func TestBedMovesClocksAndNoticesBadEnds(t *testing.T) {
	bin, links := t.TempDir(), network.New()
	must(t, Build(t.Context(), bin, brokenCore(t)))
	if movable, err := HasMovableClock(bin); !movable {
		t.Fatalf("the build has no movable clock: %v", err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	defer func() { must(t, links.Close()) }()
	bed, err := Start(ctx, Config{Bin: bin, Dir: t.TempDir(), Cores: 1, Vnodes: 1, Network: links, Origin: time.Now()})
	must(t, err)
	defer bed.Close()

	must(t, bed.MoveClock("core1", time.Hour))
	for readings := 0; readings == 0; {
		_, err = bed.Admin().Verify(ctx, time.Minute) // a log entry, which needs a time
		must(t, err)
		readings, err = bed.ClockReadings("core1")
		must(t, err)
	}

	bed.Kill("vnode1")
	must(t, bed.Restart("vnode1"))
	bed.Stop("vnode1")
	must(t, bed.Restart("vnode1"))
	if check := bed.Check(); len(check.Counts) > 0 {
		t.Fatalf("ends that were asked for count as anomalies: %v", check)
	}

	must(t, bed.Process("vnode1").Signal(syscall.SIGKILL))
	select {
	case <-bed.Crashed():
	case <-ctx.Done():
		t.Fatal("the death of vnode1 went unnoticed")
	}
	bed.StopAll()
	if check := bed.Check(); !slices.Equal(check.Kinds(), []string{"node-died", "unclean-stop"}) || !strings.Contains(check.String(), "broken on purpose") {
		t.Errorf("want vnode1 to have died and core1 to have failed to stop; got %v", check)
	}
}
