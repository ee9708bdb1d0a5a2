package security

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// reloadPeriod is how long a change to a file may go unnoticed.
	reloadPeriod = time.Second
	maxFileBytes = 1 << 20
)

// watched is a value parsed from files, which are looked at again when it is used.
type watched[T any] struct {
	paths []string
	parse func(files [][]byte) (*T, error)
	log   *slog.Logger
	value atomic.Pointer[T]

	mu        sync.Mutex
	checked   time.Time
	contents  [][]byte // that value was parsed from
	complaint string
}

func watch[T any](log *slog.Logger, parse func([][]byte) (*T, error), paths ...string) (*watched[T], error) {
	w := &watched[T]{paths: paths, parse: parse, log: log}
	_, err := w.load()
	return w, err
}

func (w *watched[T]) get() *T {
	if !w.mu.TryLock() { // nobody waits for another's disk
		return w.value.Load()
	}
	defer w.mu.Unlock()
	if time.Since(w.checked) >= reloadPeriod {
		w.refresh()
	}
	return w.value.Load()
}

func (w *watched[T]) reload() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.complaint = ""
	w.refresh()
}

// refresh needs w.mu.
func (w *watched[T]) refresh() {
	switch changed, err := w.load(); {
	case changed:
		w.complaint = ""
		w.log.Info("reloaded", "files", w.paths)
	case err != nil && err.Error() != w.complaint:
		w.complaint = err.Error()
		w.log.Error("cannot reload; keeping what was read before", "error", err)
	}
}

func (w *watched[T]) load() (changed bool, err error) {
	w.checked = time.Now()
	contents := make([][]byte, len(w.paths))
	for i, path := range w.paths {
		if contents[i], err = ReadFile(path); err != nil {
			return false, err
		}
	}
	if w.value.Load() != nil && slices.EqualFunc(contents, w.contents, bytes.Equal) {
		return false, nil
	}
	value, err := w.parse(contents)
	if err != nil && len(w.paths) > 0 {
		err = fmt.Errorf("%s: %w", strings.Join(w.paths, ", "), err)
	}
	if err != nil {
		return false, err
	}
	w.contents = contents
	w.value.Store(value)
	return true, nil
}

// ReadFile reads a certificate, key or token file, which is never large.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close() //nolint:errcheck // it was only read
	text, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if len(text) > maxFileBytes {
		return nil, fmt.Errorf("%s is over 1 MiB, so it is not a certificate, key or token file", path)
	}
	return text, err
}
