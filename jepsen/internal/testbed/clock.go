package testbed

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/rig/proc"
)

// The cores that Build makes take their wall clock from clockSource, in place of
// defaultClock. Only the build sees that change, so shipped servers have no way
// to be given a false time.
const (
	corePackage   = "github.com/ramdur/ramdur/internal/server/core"
	defaultClock  = "cfg.Clock = time.Now\n"
	movableClock  = "cfg.Clock = newMovableClock()\n"
	clockVariable = "JEPSEN_CLOCK_FILE"
)

//go:embed movableclock.go.txt
var clockSource []byte

// overlay is the file that go build -overlay reads.
type overlay struct{ Replace map[string]string }

// Build compiles the servers into dir, with a clock that MoveClock can move. base,
// if not empty, is a file for go build -overlay whose replacements also apply.
func Build(ctx context.Context, dir, base string) (err error) {
	merged, err := readOverlay(base)
	if err != nil {
		return err
	}
	located, err := exec.CommandContext(ctx, "go", "list", "-find", "-f", "{{.Dir}}", corePackage).Output()
	if err != nil {
		return fmt.Errorf("cannot find the servers' source with go list (%w); run inside the checkout, or pass --bin", err)
	}
	source := strings.TrimSpace(string(located))
	scratch, err := os.MkdirTemp("", "jepsen-overlay")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()

	original := filepath.Join(source, "core.go")
	current, replaced := merged.Replace[original]
	if !replaced {
		current = original
	}
	text, err := os.ReadFile(current)
	if err != nil {
		return err
	}
	if bytes.Count(text, []byte(defaultClock)) != 1 {
		return fmt.Errorf("%s must have the line %q once, for the clock to be replaced", current, strings.TrimSpace(defaultClock))
	}
	for name, content := range map[string][]byte{
		"core.go":         bytes.Replace(text, []byte(defaultClock), []byte(movableClock), 1),
		"movableclock.go": clockSource,
	} {
		merged.Replace[filepath.Join(source, name)] = filepath.Join(scratch, name)
		if err := os.WriteFile(filepath.Join(scratch, name), content, 0o644); err != nil {
			return err
		}
	}
	encoded, err := json.Marshal(merged)
	path := filepath.Join(scratch, "overlay.json")
	if err := errors.Join(err, os.WriteFile(path, encoded, 0o644)); err != nil {
		return err
	}
	return proc.Build(ctx, dir, "-overlay", path)
}

// readOverlay makes the replaced paths absolute, so that a file has one entry.
func readOverlay(path string) (overlay, error) {
	merged := overlay{Replace: map[string]string{}}
	if path == "" {
		return merged, nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return merged, fmt.Errorf("reading the overlay: %w", err)
	}
	var given overlay
	if json.Unmarshal(text, &given) != nil || len(given.Replace) == 0 {
		return merged, fmt.Errorf(`%s replaces nothing; an overlay looks like {"Replace": {"FILE": "OTHER FILE"}}`, path)
	}
	for file, replacement := range given.Replace {
		if file, err = filepath.Abs(file); err != nil {
			return merged, err
		}
		merged.Replace[file] = replacement
	}
	return merged, nil
}

// HasMovableClock reports whether the core in bin was made by Build.
func HasMovableClock(bin string) (bool, error) {
	program, err := os.ReadFile(filepath.Join(bin, "coreserver"))
	return bytes.Contains(program, []byte(clockVariable)), err
}

func (b *Bed) clockPath(name string) string { return filepath.Join(b.cfg.Dir, name+".clock") }

// MoveClock sets a core's wall clock to the machine's plus offset. That outlasts
// a restart.
func (b *Bed) MoveClock(name string, offset time.Duration) error {
	return os.WriteFile(b.clockPath(name), []byte(offset.String()+"\n"), 0o644)
}

// ClockReadings returns how often a core has taken up an offset other than 0, by
// reading its clock.
func (b *Bed) ClockReadings(name string) (n int, err error) {
	err = b.scanLog(name, func(line []byte) {
		if offset, ok := bytes.CutPrefix(line, []byte("jepsen: the wall clock was read with an offset of ")); ok && string(offset) != "0s" {
			n++
		}
	})
	return n, err
}
