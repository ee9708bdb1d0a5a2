package core

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// Restore builds, in an empty directory, the first core of a new cluster that
// holds a backup's keys. adjust, if not nil, may change the settings that the
// backup was taken with. If the backup is damaged the directory is left empty.
func Restore(in io.Reader, dataDir string, adjust func(*cluster.Settings)) (checkpoint.BackupHeader, error) {
	backup, err := checkpoint.NewBackupReader(in)
	if err != nil {
		return checkpoint.BackupHeader{}, err
	}
	settings := backup.Header.Settings
	if adjust != nil {
		adjust(&settings)
	}
	if err := settings.Check(); err != nil {
		return backup.Header, err
	}
	guard := disk.NewGuard(nil)
	return backup.Header, guard.Do(func() error {
		dir, err := disk.OpenDir(guard, dataDir)
		if err != nil {
			return err
		}
		s := &storage{dir: dir}
		if dir.Identity.Complete() {
			err = fmt.Errorf("%s is %w: it holds a core of cluster %v; restore into an empty directory", dataDir, disk.ErrNotEmpty, dir.Identity.Cluster)
		} else if err = s.found(cluster.Core{Name: founderName}, &settings, cluster.NewestFormat, backup, slog.New(slog.DiscardHandler)); err != nil {
			err = errors.Join(err, s.closeStores(), dir.Abandon())
		}
		return errors.Join(err, s.close())
	})
}

// versionAfter returns the version at which a restored cluster starts: the microseconds
// since 1970. No log orders a million commits a second, so that is past every version of
// the backup's cluster and of earlier restores, however far they went on.
func versionAfter(backup kv.Version, now time.Time) kv.Version {
	if byClock := kv.Version(max(0, now.UnixMicro())); byClock > backup {
		return byClock
	}
	const leap = 1 << 40 // for a clock that is behind, or was ahead at an earlier restore
	return backup + leap + rand.N[kv.Version](leap)
}
