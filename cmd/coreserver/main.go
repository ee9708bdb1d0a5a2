// Command coreserver runs a RAM-DUR core: a Raft member with the whole database on disk.
package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/pflag"

	"github.com/ramdur/ramdur/cmd/internal/daemon"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/server/core"
)

func main() {
	var cfg core.Config
	settings := cluster.DefaultSettings()
	window, retain := units.Bytes(settings.WindowBytes), units.Bytes(core.DefaultLogRetainBytes)

	command := daemon.Command{
		Name: "coreserver",
		About: "coreserver runs a RAM-DUR core, which orders commits and keeps the whole database on disk.\n" +
			"With an empty --data-dir it starts a new cluster, or with --join becomes a member of one.",
		Listen:    "127.0.0.1:7400",
		JoinUsage: "addresses of any nodes of the cluster to join",
		Flags: func(flags *pflag.FlagSet) {
			flags.StringVar(&cfg.DataDir, "data-dir", "", "the directory for the log and the database (required)")
			flags.Var(&retain, "log-retain", "how much of the log to keep for nodes that fall behind")
			flags.DurationVar(&cfg.OwnerGrace, "owner-grace", core.DefaultOwnerGrace, "how long a vnode may be down before its partitions move")
			flags.DurationVar(&settings.History, "history", settings.History, "new cluster: how long a transaction may last")
			flags.Var(&window, "window", "new cluster: the memory for certification on each node")
			flags.IntVar(&settings.Partitions, "partitions", settings.Partitions, "new cluster: the number of hash partitions")
			flags.StringArrayVar(&settings.Splits, "split", nil, "new cluster: partition by key range, starting a partition at this `key`; repeat it")
		},
		Check: func(_ *daemon.Common, flags *pflag.FlagSet) error {
			switch {
			case cfg.DataDir == "":
				return errors.New("--data-dir is required")
			case retain <= 0 || cfg.OwnerGrace <= 0:
				return errors.New("--log-retain and --owner-grace must be more than zero")
			case len(settings.Splits) > 0 && !flags.Changed("partitions"):
				settings.Partitions = len(settings.Splits) + 1
			}
			slices.Sort(settings.Splits)
			settings.WindowBytes, cfg.LogRetainBytes = int(window), int64(retain)
			if slices.ContainsFunc([]string{"history", "window", "partitions", "split"}, flags.Changed) {
				cfg.Settings = &settings
			}
			return settings.Check()
		},
		Start: func(ctx context.Context, c *daemon.Common) (daemon.Server, error) {
			cfg.Name, cfg.Listen, cfg.Advertise, cfg.Join, cfg.Logger, cfg.Gate = c.Name, c.Listen, c.Advertise, c.Join, c.Logger, c.Gate
			return core.Start(ctx, cfg)
		},
	}
	command.Main()
}
