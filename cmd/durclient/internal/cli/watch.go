package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/kv"
)

func (a *app) watchCommand() *cobra.Command {
	var key string
	var from uint64
	var count int
	cmd := &cobra.Command{
		Use: "watch [PREFIX]", Short: "Print changes as they commit", Args: argCount(0, 1),
		Long: "Print each write as VERSION, put or del, the key and any value, with tabs between: whole\n" +
			"transactions, in order, without gaps or repeats. A key that expires is deleted like any other.\n" +
			"It runs until interrupted; --timeout bounds only how long the cluster may be out of reach.",
		Example: "  durclient watch order/ --from 42",
		RunE: func(cmd *cobra.Command, args []string) error {
			keys, flags := prefixOf(args), cmd.Flags()
			if flags.Changed("key") {
				if len(args) > 0 {
					return badInput(errors.New("PREFIX and --key exclude each other"))
				}
				if err := kv.CheckKey(len(key)); err != nil {
					return err
				}
				keys = client.Key(key)
			}
			if flags.Changed("count") && count < 1 {
				return badInput(fmt.Errorf("--count is %d; it must be at least 1", count))
			}
			if flags.Changed("from") {
				return a.watch(cmd.Context(), keys, &from, count)
			}
			return a.watch(cmd.Context(), keys, nil, count)
		},
	}
	cmd.Flags().StringVar(&key, "key", "", "watch only this `KEY`")
	cmd.Flags().Uint64Var(&from, "from", 0, "print what came after `VERSION`, such as that of a scan (default: the newest)")
	cmd.Flags().IntVar(&count, "count", 0, "exit after `N` transactions")
	return cmd
}

// watch goes on for ever if count is 0.
func (a *app) watch(ctx context.Context, keys client.Range, from *uint64, count int) error {
	db, err := a.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	last, err := a.newestVersion(ctx, db)
	switch {
	case err != nil:
		return err
	case from != nil && *from > last && !a.stale:
		// It would print nothing until the cluster got there, and then leave a gap.
		return badInput(fmt.Errorf("--from is %d, but the newest version is %d; take the version from a scan of this cluster", *from, last))
	case from != nil:
		last = *from
	}

	a.note("watching from version %d", last)
	out, flush := a.out.buffered()
	for change, err := range db.WatchFrom(ctx, keys, last) {
		switch {
		case errors.Is(err, context.Canceled):
			a.note("stopped; go on with --from %d", last)
			return nil
		case isAny(err, client.ErrTooOld, client.ErrClusterChanged):
			return advised{fmt.Errorf("the changes after version %d are gone: %w", last, err), "Scan again, and watch from the version that the scan gives."}
		case err != nil:
			return fmt.Errorf("the watch broke off; go on with --from %d: %w", last, err)
		}
		printChange(out, change)
		if err := flush(); err != nil {
			return fmt.Errorf("cannot print the changes after version %d: %w", last, err)
		}
		if last, count = change.Version, count-1; count == 0 {
			break
		}
	}
	return nil
}

func (a *app) newestVersion(ctx context.Context, db *client.DB) (version uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	err = db.View(ctx, func(tx *client.Tx) error {
		_, err := tx.GetMany([]string{"\x00"}) // any read takes a snapshot
		version = tx.Version()
		return err
	}, a.freshness())
	return version, err
}

func printChange(out *output, change client.Change) {
	if out.json {
		type writeJSON struct {
			rowJSON
			Deleted bool `json:"deleted,omitempty"`
		}
		writes := make([]writeJSON, len(change.Writes))
		for i, w := range change.Writes {
			writes[i] = writeJSON{newRowJSON(w.KeyValue, !w.Deleted), w.Deleted}
		}
		out.printJSON(struct {
			Version uint64      `json:"version"`
			Writes  []writeJSON `json:"writes"`
		}{change.Version, writes})
		return
	}
	for _, w := range change.Writes {
		if w.Deleted {
			fmt.Fprintf(out, "%d\tdel\t%s\n", change.Version, oneLine(w.Key))
		} else {
			fmt.Fprintf(out, "%d\tput\t%s\n", change.Version, rowLine(w.Key, w.Value))
		}
	}
}
