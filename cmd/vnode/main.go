// Command vnode runs a RAM-DUR vnode: a server that keeps keys in memory only.
package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/ramdur/ramdur/cmd/internal/daemon"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/sys/memory"
	"github.com/ramdur/ramdur/vnode"
)

func main() {
	var cacheOnly bool
	maxMemory := units.Bytes(memory.Available())

	command := daemon.Command{
		Name:      "vnode",
		About:     "vnode runs a RAM-DUR vnode, which serves clients from memory and never touches a disk.",
		Listen:    "127.0.0.1:0",
		JoinUsage: "addresses of any nodes of the cluster (required)",
		Flags: func(flags *pflag.FlagSet) {
			flags.BoolVar(&cacheOnly, "cache-only", false, "own no partitions; only cache what clients read")
			flags.Var(&maxMemory, "max-memory", "the limit for the whole process; the default comes from the cgroup or the machine")
		},
		Check: func(c *daemon.Common, _ *pflag.FlagSet) error {
			switch {
			case len(c.Join) == 0:
				return errors.New("--join is required")
			case maxMemory < memory.MinLimit:
				return fmt.Errorf("--max-memory is %v; a vnode needs at least %v", maxMemory, units.Bytes(memory.MinLimit))
			}
			return nil
		},
		Start: func(ctx context.Context, c *daemon.Common) (daemon.Server, error) {
			memory.Limit(int64(maxMemory))
			return vnode.Start(ctx, vnode.Config{
				Name: c.Name, Listen: c.Listen, Advertise: c.Advertise, Join: c.Join, Logger: c.Logger, Gate: c.Gate,
				CacheOnly: cacheOnly, MaxMemory: int64(maxMemory),
			})
		},
	}
	command.Main()
}
