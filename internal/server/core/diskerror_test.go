package core_test

import (
	"errors"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var (
	writes = []errorfs.OpKind{errorfs.OpFileWrite, errorfs.OpFileWriteAt}
	fsyncs = []errorfs.OpKind{errorfs.OpFileSync, errorfs.OpFileSyncData}
)

// failOnce fails one change to a running core's disk, and returns why the core stopped.
func (r *rig) failOnce(name string, when moment, cause error) error {
	r.t.Helper()
	r.disk(name).setTrap(when, 0, func() error { return cause })
	await(r.t, name+" to stop", r.Server(name).Failed())
	err := r.Stop(name)
	if !errors.Is(err, cause) {
		r.t.Fatalf("%s stopped with %v, not %v", name, err, cause)
	}
	return err
}

// The disk works again at once, so only the core's own caution stops it.
func TestOneDiskErrorStopsACoreAndLosesNothing(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, 0)
	l := startLedger(t, r.Dial())
	const database = "/srv/core1/data"
	for _, store := range []string{"/srv/core1/log", database} {
		for _, fault := range []struct {
			verb  string
			kinds []errorfs.OpKind
		}{
			{"write", writes},
			{"fsync", fsyncs},
			{"create", []errorfs.OpKind{errorfs.OpCreate}},
			{"rename", []errorfs.OpKind{errorfs.OpRename}},
		} {
			if fault.verb == "rename" && store == database {
				continue // see below
			}
			stop := r.hurry()
			err := r.failOnce("core1", touching(store, fault.kinds...), syscall.EIO)
			stop()
			wantError(t, err, "cannot "+fault.verb+" "+store, "check the disk")
			r.start("core1")
			l.audit(r.Dial())
		}
	}
	// The database's files are renamed only while it is opened.
	must(t, r.Kill("core1"))
	r.disk("core1").setTrap(touching(database, errorfs.OpRename), 0, func() error { return syscall.EIO })
	wantError(t, r.Start(testcluster.Context(t), "core1"), "cannot rename "+database, "check the disk")
	r.start("core1")
	l.advance(3)
	r.crash("core1")
	r.start("core1")
	l.finish(r.Cluster)
}

func TestADiskThatFillsWithoutWarningStopsACoreUntilSpaceIsFreed(t *testing.T) {
	t.Parallel()
	r := startRig(t, 1, 0)
	l := startLedger(t, r.Dial())
	mem := r.disk("core1").mem
	for _, store := range []string{"/srv/core1/log", "/srv/core1/data"} {
		l.advance(3)
		wantError(t, r.failOnce("core1", touching(store, writes...), syscall.ENOSPC), store, "the disk is full: free some space")
		mem.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: units.GiB, UsedBytes: units.GiB})
		wantError(t, r.Start(testcluster.Context(t), "core1"), "no space left", "free some space")
		mem.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: units.GiB, AvailBytes: units.GiB})
		r.start("core1")
		l.audit(r.Dial())
	}
	l.finish(r.Cluster)
}

func TestOthersGoOnWhenTheLeadersDiskFails(t *testing.T) {
	t.Parallel()
	r := startRig(t, 3, 1)
	l := startLedger(t, r.Dial())
	name := r.leader()
	wantError(t, r.failOnce(name, touching("/log/", fsyncs...), syscall.EIO), "cannot fsync")
	l.advance(10)
	r.crash(name)
	r.start(name)
	l.finish(r.Cluster)
}
