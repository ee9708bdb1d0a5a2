package cli

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func (a *app) statusCommand() *cobra.Command {
	var awaited []string
	cmd := &cobra.Command{
		Use: "status", Short: "Describe the cluster and each node", Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			ctx, cancel := context.WithTimeout(cmd.Context(), a.timeout)
			defer cancel()
			var status *wire.Status
			if cmd.Flags().Changed("wait") {
				status, err = a.admin().Await(ctx, admin.Settled(awaited...))
			} else {
				status, err = a.admin().Status(ctx)
			}
			switch {
			case err != nil:
				return err
			case a.out.json:
				a.out.printJSON(newStatusJSON(status))
			default:
				a.printStatus(status)
			}
			return nil
		},
	}
	cmd.Flags().StringSliceVar(&awaited, "wait", nil, "first wait, up to --timeout, for a leader and for these `NAMES` to serve")
	return cmd
}

func (a *app) printStatus(status *wire.Status) {
	fmt.Fprintf(a.out, "cluster %v, leader %s, version %d\n", status.Cluster, oneLine(cmp.Or(status.Leader, "none")), status.Version)
	rows := [][]string{{"NAME", "ROLE", "ADDRESS", "STATE", "VERSION", "PARTITIONS", "KEYS", "CACHED", "MEMORY", "DISK", "HITS"}}
	for i := range status.Nodes {
		n := &status.Nodes[i]
		var version, partitions, keys, cached, memory, onDisk, hits string
		if n.Role == cluster.RoleVnode {
			partitions = decimal(n.Partitions)
		}
		switch {
		case n.State == wire.StateDown:
		case n.Role == cluster.RoleCore:
			version, onDisk = decimal(uint64(n.Version)), units.Bytes(n.DiskBytes).String()
		default:
			version, keys, cached = decimal(uint64(n.Version)), decimal(n.OwnedKeys), decimal(n.CachedKeys)
			memory, hits = units.Bytes(n.MemoryBytes).String(), percent(n.Hits, n.Reads)
			if n.Whole < n.Partitions {
				partitions = fmt.Sprintf("%d of %d", n.Whole, n.Partitions)
			}
		}
		rows = append(rows, []string{n.Name, n.Role.String(), n.Addr, string(n.State), version, partitions, keys, cached, memory, onDisk, hits})
	}
	a.out.printTable(rows)
	a.noteExpiries(status.Nodes)
	if status.Format != 0 && status.Format < cluster.NewestFormat {
		a.note("An upgrade is not finished; see `durclient upgrade status`.")
	}
	if status.Leader == "" {
		a.note("%s", explainNoLeader(status))
	}
	if status.DiskFull {
		a.note("Writes other than deletes are refused: no majority of the cores has free disk space.")
	}
	for _, n := range status.Nodes {
		if n.Room != wire.RoomEnough {
			a.note("%s is low on disk space: %v is free.", n.Name, units.Bytes(n.FreeDiskBytes))
		}
		if n.Overflow > 0 {
			a.note("%d partitions do not fit in %s, so cores serve them. Raise its --max-memory or add a vnode.", n.Overflow, n.Name)
		}
	}
}

func decimal(n uint64) string { return strconv.FormatUint(n, 10) }

// percent returns "" if there is no whole.
func percent(part, whole uint64) string {
	if whole == 0 {
		return ""
	}
	return fmt.Sprintf("%.1f%%", 100*float64(part)/float64(whole))
}

type statusJSON struct {
	Cluster        string     `json:"cluster"`
	Leader         string     `json:"leader"`
	Version        uint64     `json:"version"`
	Partitions     int        `json:"partitions"`
	HistorySeconds float64    `json:"history_seconds"`
	WindowBytes    int        `json:"window_bytes"`
	DiskFull       bool       `json:"disk_full"`
	Nodes          []nodeJSON `json:"nodes"`
}

type nodeJSON struct {
	Name               string `json:"name"`
	Role               string `json:"role"`
	Addr               string `json:"addr"`
	State              string `json:"state"`
	Version            uint64 `json:"version"`
	LogIndex           uint64 `json:"log_index"`
	Partitions         uint64 `json:"partitions"`
	LoadedPartitions   uint64 `json:"loaded_partitions"`
	OverflowPartitions uint64 `json:"overflow_partitions"`
	OwnedKeys          uint64 `json:"owned_keys"`
	CachedKeys         uint64 `json:"cached_keys"`
	MemoryBytes        uint64 `json:"memory_bytes"`
	MaxMemoryBytes     uint64 `json:"max_memory_bytes"`
	DiskBytes          uint64 `json:"disk_bytes"`
	FreeDiskBytes      uint64 `json:"free_disk_bytes"`
	LogBytes           uint64 `json:"log_bytes"`
	countersJSON
}

type countersJSON struct {
	Reads       uint64 `json:"reads"`
	Hits        uint64 `json:"hits"`
	RemoteReads uint64 `json:"remote_reads"`
	CoreReads   uint64 `json:"core_reads"`
	Commits     uint64 `json:"commits"`
	Aborts      uint64 `json:"aborts"`
}

func newStatusJSON(status *wire.Status) statusJSON {
	out := statusJSON{
		Cluster: status.Cluster.String(), Leader: status.Leader, Version: uint64(status.Version), DiskFull: status.DiskFull,
		Partitions: status.Settings.Partitions, HistorySeconds: status.Settings.History.Seconds(), WindowBytes: status.Settings.WindowBytes,
	}
	for _, n := range status.Nodes {
		out.Nodes = append(out.Nodes, nodeJSON{
			Name: n.Name, Role: n.Role.String(), Addr: n.Addr, State: string(n.State), Version: uint64(n.Version), LogIndex: n.Index,
			Partitions: n.Partitions, LoadedPartitions: n.Whole, OverflowPartitions: n.Overflow, OwnedKeys: n.OwnedKeys, CachedKeys: n.CachedKeys,
			MemoryBytes: n.MemoryBytes, MaxMemoryBytes: n.MaxMemoryBytes, DiskBytes: n.DiskBytes, FreeDiskBytes: n.FreeDiskBytes, LogBytes: n.LogBytes,
			countersJSON: countersJSON{Reads: n.Reads, Hits: n.Hits, RemoteReads: n.RemoteReads, CoreReads: n.CoreReads, Commits: n.Commits, Aborts: n.Aborts},
		})
	}
	return out
}
