package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func (a *app) upgradeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "upgrade", Short: "Show each node's release, or finish an upgrade", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return badInput(errors.New("write upgrade status or upgrade finish"))
		},
	}
	cmd.AddCommand(
		&cobra.Command{
			Use: "status", Short: "Show the cluster's format and each node's release", Args: argCount(0, 0),
			RunE: func(cmd *cobra.Command, _ []string) error { return a.upgradeStatus(cmd.Context()) },
		},
		&cobra.Command{
			Use: "finish", Short: "Move the cluster to the newest format, for good", Args: argCount(0, 0),
			Long: "Move the cluster to the newest format, once every node runs this release. Afterwards no node\n" +
				"can go back to an earlier one. Running it again changes nothing.",
			RunE: func(cmd *cobra.Command, _ []string) error { return a.finishUpgrade(cmd.Context()) },
		},
	)
	return cmd
}

type upgradeJSON struct {
	Format cluster.Format `json:"format"`
	Newest cluster.Format `json:"newest"`
	Nodes  []releaseJSON  `json:"nodes,omitempty"`
}

type releaseJSON struct {
	Name    string `json:"name"`
	Role    string `json:"role"`
	Release string `json:"release"`
	// Reads is 0 if the node could not be asked.
	Reads cluster.Format `json:"reads"`
}

func (a *app) upgradeStatus(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	status, err := a.admin().Releases(ctx)
	if err != nil {
		return err
	}
	out := upgradeJSON{Format: status.Format, Newest: cluster.NewestFormat}
	rows := [][]string{{"NAME", "ROLE", "RELEASE", "READS"}}
	for _, n := range status.Nodes {
		node, reads := releaseJSON{Name: n.Name, Role: n.Role.String(), Release: n.Release, Reads: n.ReadsFormat}, "format "+decimal(uint64(n.ReadsFormat))
		switch {
		case n.State == wire.StateDown:
			node.Release, node.Reads, reads = "down", 0, ""
		case n.ReadsFormat == 0 && a.direct:
			node.Release, reads = "unknown", ""
		case n.ReadsFormat <= cluster.Format1:
			node.Release, node.Reads, reads = "the first", cluster.Format1, "format 1"
		}
		out.Nodes, rows = append(out.Nodes, node), append(rows, []string{node.Name, node.Role, node.Release, reads})
	}
	if a.out.json {
		a.out.printJSON(out)
		return nil
	}
	next := "there is nothing to finish"
	if status.Format < cluster.NewestFormat {
		next = fmt.Sprintf("once every node reads format %d, run `durclient upgrade finish`", cluster.NewestFormat)
	}
	fmt.Fprintf(a.out, "cluster format %d; %s\n", status.Format, next)
	a.out.printTable(rows)
	return nil
}

func (a *app) finishUpgrade(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	// Asking first tells a cluster that cannot be reached from an answer that was lost.
	if _, err := a.admin().Status(ctx); err != nil {
		return err
	}
	format, err := a.admin().FinishUpgrade(ctx)
	if code := wire.CodeOf(err); code == wire.CodeRefused || code == wire.CodeDenied {
		return err
	} else if err != nil {
		return withExit(exitUnknown, fmt.Errorf("%w; `durclient upgrade status` shows whether it has finished", err))
	}
	if a.changed = true; a.out.json {
		a.out.printJSON(upgradeJSON{Format: format, Newest: cluster.NewestFormat})
	} else {
		fmt.Fprintf(a.out, "the cluster has format %d\n", format)
	}
	return nil
}
