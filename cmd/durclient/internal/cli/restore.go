package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/server/core"
)

func (a *app) restoreCommand() *cobra.Command {
	var dataDir string
	var asked cluster.Settings
	var window units.Bytes
	cmd := &cobra.Command{
		Use: "restore FILE --data-dir DIR", Short: "Build the first core of a new cluster from a backup", Args: argCount(1, 1),
		Long: "Build, in an empty directory, the first core of a new cluster that holds a backup's keys.\n" +
			"It needs no running cluster. A FILE of - is standard input.",
		RunE: func(cmd *cobra.Command, args []string) error {
			if dataDir == "" {
				return badInput(errors.New("--data-dir is required: an empty directory for the new core"))
			}
			given := cmd.Flags().Changed
			if given("partitions") && given("split") {
				return badInput(errors.New("give --partitions or --split, not both"))
			}
			adjust := func(settings *cluster.Settings) {
				if given("history") {
					settings.History = asked.History
				}
				if given("window") {
					settings.WindowBytes = int(window)
				}
				if given("partitions") {
					settings.Partitions, settings.Splits = asked.Partitions, nil
				}
				if given("split") {
					settings.Partitions, settings.Splits = len(asked.Splits)+1, slices.Sorted(slices.Values(asked.Splits))
				}
			}
			trial := cluster.DefaultSettings()
			adjust(&trial)
			if err := trial.Check(); err != nil {
				return badInput(err)
			}
			return a.restore(cmd.Context(), args[0], dataDir, adjust)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&dataDir, "data-dir", "", "an empty or missing directory for the new core (required)")
	flags.DurationVar(&asked.History, "history", 0, "how long a transaction may last (default: as in the backup)")
	flags.Var(&window, "window", "the memory for certification on each node")
	flags.Lookup("window").DefValue = "as in the backup"
	flags.IntVar(&asked.Partitions, "partitions", 0, "use this many hash partitions (default: as in the backup)")
	flags.StringArrayVar(&asked.Splits, "split", nil, "partition by key range, starting a partition at this `key`; repeat it")
	return cmd
}

func (a *app) restore(ctx context.Context, name, dataDir string, adjust func(*cluster.Settings)) error {
	in, size, err := a.open(ctx, name)
	if err != nil {
		return err
	}
	read := &meter{progress: a.newProgress(), doing: "restoring", total: size}
	header, err := core.Restore(io.TeeReader(in, read), dataDir, adjust)
	if read.clear(); err != nil {
		return fmt.Errorf("cannot restore %s: %w", name, err)
	}
	a.changed = true
	if a.out.json {
		a.out.printJSON(struct {
			DataDir string `json:"data_dir"`
			Version uint64 `json:"version"`
			Bytes   int64  `json:"bytes"`
		}{dataDir, uint64(header.Version), read.bytes})
	} else {
		fmt.Fprintf(a.out, "restored version %d (%v) into %s\n", header.Version, units.Bytes(read.bytes), oneLine(dataDir))
	}
	a.note(`This is a new cluster: cores of the old one cannot join it with their data directories.
Its versions start far above the old one's, so that none is used twice.
Start it:
  coreserver --data-dir %s --listen %[2]s
Then grow it, giving each further core an empty directory:
  coreserver --name core2 --data-dir DIR --listen HOST:PORT --join %[2]s
  vnode --join %[2]s`, shellWord(dataDir), defaultAddr)
	return nil
}
