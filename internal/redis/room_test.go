package redis

import (
	"errors"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

func TestAFullDiskRefusesOnlyTheCommandsThatAddData(t *testing.T) {
	t.Parallel()
	files := vfs.NewMem()
	c := testcluster.Start(t, local.Config{Dir: "/srv", Cores: 1, Vnodes: 1, Core: func(cfg *core.Config) { cfg.FS = files }})
	r := &rig{Cluster: c, t: t, patience: patience{testcluster.Patience, testcluster.Patience, testcluster.Patience}, servers: map[string]*Server{}}
	leaveFree := func(bytes uint64, full bool) {
		files.TestingSetDiskUsage(vfs.DiskUsage{TotalBytes: 400 * units.MiB, AvailBytes: bytes})
		testcluster.Eventually(t, func() error {
			if r.Server("vnode1").Service().DiskFull() != full {
				return errors.New("the vnode has not heard how the disk stands")
			}
			return nil
		})
	}
	p := r.connect("vnode1")
	p.want("mset a 1 b 2", "+OK")

	leaveFree(60*units.MiB, true)
	p.want("set c 3; del a; incr b; get b; exists a c", "-OOM nothing was written… :1 -OOM nothing was written… $2 :0")
	p.want("multi; del b; set c 3; exec; get b", "+OK +QUEUED +QUEUED -OOM nothing was written… $2")

	leaveFree(300*units.MiB, false)
	p.want("incr b", ":3")
}
