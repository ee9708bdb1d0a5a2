package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/data/units"
)

func (a *app) compactCommand() *cobra.Command {
	return &cobra.Command{
		Use: "compact", Short: "Give deleted data's disk space back now", Args: argCount(0, 0),
		Long: "Have every core give back the disk space of deleted and overwritten data, and wait for that;\n" +
			"without --timeout, for as long as it takes. A transaction that began more than a second earlier, or\n" +
			"a watch that is that far behind, may fail as too old.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			limited, cancel := context.WithTimeout(cmd.Context(), a.timeout)
			defer cancel()
			if _, err := a.admin().AwaitLeader(limited, func(string) bool { return true }); err != nil {
				return err
			}
			if cmd.Flags().Changed("timeout") {
				return a.compact(limited)
			}
			return a.compact(cmd.Context())
		},
	}
}

type compactJSON struct {
	Cores []reclaimedJSON `json:"cores"`
}

type reclaimedJSON struct {
	Name        string `json:"name"`
	BytesBefore uint64 `json:"disk_bytes_before"`
	BytesAfter  uint64 `json:"disk_bytes"`
	Failure     string `json:"error,omitempty"`
}

func (a *app) compact(ctx context.Context) error {
	done, err := a.admin().Compact(ctx)
	if err != nil {
		return err
	}
	var out compactJSON
	rows := [][]string{{"NAME", "BEFORE", "AFTER"}}
	for _, core := range done.Cores {
		if out.Cores = append(out.Cores, reclaimedJSON(core)); core.Failure != "" {
			err = errors.Join(err, fmt.Errorf("%s has not compacted: %s", core.Name, oneLine(core.Failure)))
		} else {
			rows = append(rows, []string{core.Name, units.Bytes(core.BytesBefore).String(), units.Bytes(core.BytesAfter).String()})
		}
	}
	if a.out.json {
		a.out.printJSON(out)
	} else {
		a.out.printTable(rows)
	}
	return err
}
