package memory

import (
	"math"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

func TestLimitLeavesRoomForCodeThatBecomesResident(t *testing.T) {
	const limit, codeBytes = 64 * units.GiB, 2 * usualCodeBytes
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))
	Limit(limit)

	path := filepath.Join(t.TempDir(), "code")
	if err := os.WriteFile(path, make([]byte, codeBytes), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = file.Close() }()
	code, err := syscall.Mmap(int(file.Fd()), 0, codeBytes, syscall.PROT_READ, syscall.MAP_PRIVATE|syscall.MAP_POPULATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = syscall.Munmap(code) }()
	for deadline := time.Now().Add(30 * time.Second); debug.SetMemoryLimit(-1) > limit-codeBytes; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("the limit leaves %v for code", units.Bytes(limit-debug.SetMemoryLimit(-1)))
		}
	}
}
