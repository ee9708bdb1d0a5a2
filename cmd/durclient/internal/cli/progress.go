package cli

import (
	"fmt"
	"io"
	"time"

	"github.com/ramdur/ramdur/internal/data/units"
)

// progress shows how a long command is doing: on a terminal in one line that is
// redrawn, and elsewhere in a line a second.
type progress struct {
	w        io.Writer
	terminal bool
	stage    string
	shown    time.Time
}

func (a *app) newProgress() *progress {
	return &progress{w: a.env.Stderr, terminal: isTerminal(a.env.Stderr)}
}

// show always shows the start of a stage, and otherwise as often as is useful.
func (p *progress) show(stage, format string, args ...any) {
	layout, period := "%s: %s\n", time.Second
	if p.terminal {
		layout, period = "\r%s: %s\x1b[K", 100*time.Millisecond
	}
	if stage != p.stage || time.Since(p.shown) >= period {
		p.stage, p.shown = stage, time.Now()
		fmt.Fprintf(p.w, layout, stage, fmt.Sprintf(format, args...))
	}
}

// clear makes way for other output.
func (p *progress) clear() {
	if p.terminal && p.stage != "" {
		fmt.Fprint(p.w, "\r\x1b[K")
	}
}

// meter is a writer that shows how many bytes have gone by.
type meter struct {
	*progress
	doing        string
	bytes, total int64 // total is 0 if it is not known
}

func (m *meter) Write(p []byte) (int, error) {
	if m.bytes += int64(len(p)); m.total > 0 {
		m.show(m.doing, "%v of %v", units.Bytes(m.bytes), units.Bytes(m.total))
	} else {
		m.show(m.doing, "%v", units.Bytes(m.bytes))
	}
	return len(p), nil
}
