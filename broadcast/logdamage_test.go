package broadcast

import (
	"bytes"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	pb "go.etcd.io/raft/v3/raftpb"

	"github.com/ramdur/ramdur/internal/sys/disk"
)

// closedLog returns the directory of a log with a table, a blob file and, for its
// last entries, a write-ahead file.
func closedLog(t *testing.T) string {
	path := t.TempDir()
	l, err := OpenLog(&disk.Dir{FS: disk.NewGuard(vfs.Default), Path: path}, disk.Create, 1, 1, quiet)
	must(t, err)
	for index := uint64(2); index < 8; index++ {
		must(t, l.save([]*pb.Message{appendRequest(2, 1, 1, newEntry(index, 2, bytes.Repeat([]byte("x"), 2000)))}))
		if index == 4 {
			must(t, l.db.Flush())
		}
	}
	must(t, l.Close())
	return path
}

var harms = map[string]func(path string, content []byte) error{
	"changed": func(path string, content []byte) error {
		content[len(content)*9/10] ^= 1
		return os.WriteFile(path, content, 0o600)
	},
	"cut short": func(path string, content []byte) error { return os.Truncate(path, int64(len(content)/2)) },
	"emptied":   func(path string, _ []byte) error { return os.Truncate(path, 0) },
	"removed":   func(path string, _ []byte) error { return os.Remove(path) },
}

func harmLast(t *testing.T, dir, pattern, how string) {
	paths, err := filepath.Glob(filepath.Join(dir, disk.LogDir, pattern))
	must(t, err)
	content, err := os.ReadFile(slices.Max(paths))
	must(t, errors.Join(err, harms[how](slices.Max(paths), content)))
}

func TestLostEndOfTheLogIsRefused(t *testing.T) {
	for how := range harms {
		t.Run(how, func(t *testing.T) {
			dir := &disk.Dir{FS: disk.NewGuard(nil), Path: closedLog(t)}
			harmLast(t, dir.Path, "*.log", how)
			if _, err := OpenLog(dir, disk.Inspect, 1, 1, quiet); !errors.Is(err, disk.ErrCorrupt) {
				t.Fatalf("error is %v", err)
			}
		})
	}
}

func TestDamageMetByAReadOfTheLogStopsTheCore(t *testing.T) {
	for how := range harms {
		t.Run(how, func(t *testing.T) {
			dir := &disk.Dir{FS: disk.NewGuard(nil), Path: t.TempDir()}
			l, err := OpenLog(dir, disk.Create, 1, 1, quiet)
			must(t, err)
			must(t, l.save([]*pb.Message{appendRequest(2, 1, 1, newEntry(2, 2, make([]byte, 2000)))}))
			must(t, l.db.Flush())
			l.tail = nil
			harmLast(t, dir.Path, "*.blob", how)
			err = dir.FS.Do(func() error {
				_, err := l.entries(2, 3, math.MaxUint64)
				return err
			})
			if !errors.Is(dir.FS.Err(), disk.ErrCorrupt) {
				t.Fatalf("error is %v", err)
			}
		})
	}
}
