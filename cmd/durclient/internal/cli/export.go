package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/bulk"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/kv"
)

func (a *app) exportCommand() *cobra.Command {
	var opts bulk.ExportOptions
	var prefix string
	cmd := &cobra.Command{
		Use: "export [FILE]", Short: "Write keys as CSV or JSON Lines", Args: argCount(0, 1),
		Long: "Write the keys of one snapshot, in key order and with their expiry, in a form that import reads\n" +
			"back exactly. Without FILE they go to standard output. FILE appears, or replaces a file of that\n" +
			"name, only once it is whole and on disk. --timeout bounds only the wait for a core to begin.",
		Example: "  durclient export users.jsonl --prefix user/",
		RunE: func(cmd *cobra.Command, args []string) error {
			name := "-"
			if len(args) > 0 {
				name = args[0]
			}
			switch jsonRows := name == "-" && a.out.json; {
			case jsonRows && opts.Format == bulk.CSV:
				return badInput(errors.New("--json and --format csv exclude each other on standard output; name a FILE"))
			case jsonRows:
				opts.Format = bulk.JSONL
			case opts.Format == "":
				opts.Format = bulk.FormatOf(name)
			}
			if err := errors.Join(opts.Check(), kv.CheckBound(len(prefix))); err != nil {
				return badInput(err)
			}
			keys := client.Prefix(prefix)
			opts.Source = admin.BackupOptions{Export: true, Stale: a.stale, Patience: a.timeout, Range: kv.Range{Start: []byte(keys.Start), End: []byte(keys.End)}}
			return a.export(cmd.Context(), name, opts)
		},
	}
	cmd.Flags().StringVar(&prefix, "prefix", "", "export only the keys that start with `PREFIX`")
	cmd.Flags().Var(&opts.Format, "format", "what to write (default: by the name of FILE, or csv)")
	cmd.Flags().BoolVar(&opts.Spreadsheet, "spreadsheet", false, "write CSV in which a spreadsheet finds no formula, number or date")
	return cmd
}

func (a *app) export(ctx context.Context, name string, opts bulk.ExportOptions) (err error) {
	var summary admin.BackupSummary
	var written int64
	shown := a.newProgress()
	opts.Progress = func(rows int64) {
		// On a terminal the rows themselves show the progress.
		if written = rows; name != "-" || !a.out.terminal {
			shown.show("exporting", "%s", counted(rows, "row"))
		}
	}
	fill := func(w io.Writer) (err error) {
		defer shown.clear()
		summary, err = bulk.Export(ctx, a.admin(), w, opts)
		if err != nil && ctx.Err() != nil {
			return ctx.Err()
		}
		return err
	}
	if name == "-" {
		if err = fill(a.out); err != nil && written > 0 {
			return fmt.Errorf("the export is incomplete, and stops after %s: %w", counted(written, "row"), err)
		}
	} else if name, _, err = fileToReplace(name); err == nil {
		err = writeAtomically(name, fill)
	}
	if err != nil {
		return err
	}

	report := fmt.Sprintf("exported %s at version %d", counted(written, "row"), summary.Version)
	switch {
	case name == "-":
		a.note("%s", report)
	case a.out.json:
		a.out.printJSON(struct {
			File    string `json:"file"`
			Version uint64 `json:"version"`
			Rows    int64  `json:"rows"`
		}{name, uint64(summary.Version), written})
	default:
		fmt.Fprintf(a.out, "%s to %s\n", report, oneLine(name))
	}
	if a.stale {
		a.note("This export is stale: commits that %s had not applied are not in it.", summary.Core)
	}
	return nil
}
