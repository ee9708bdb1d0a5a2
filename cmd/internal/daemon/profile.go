package daemon

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/pprof"
)

// withProfile runs fn and, if dir is set, leaves PID.cpu.prof and PID.heap.prof there.
func withProfile(dir string, fn func() error) (err error) {
	if dir == "" {
		return fn()
	}
	var files [2]*os.File
	for i, kind := range []string{"cpu", "heap"} {
		if files[i], err = os.Create(filepath.Join(dir, fmt.Sprintf("%d.%s.prof", os.Getpid(), kind))); err != nil {
			return fmt.Errorf("--profile-dir: %w", err)
		}
		defer func() { err = errors.Join(err, files[i].Close()) }()
	}
	if err := pprof.StartCPUProfile(files[0]); err != nil {
		return err
	}
	err = fn()
	pprof.StopCPUProfile()
	return errors.Join(err, pprof.WriteHeapProfile(files[1]))
}
