package cli

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"
	_ "time/tzdata" // --time-zone must work where the system has no zone files

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/cmd/durclient/internal/bulk"
)

func (a *app) importCommand() *cobra.Command {
	var dialect bulk.Dialect
	var zone string
	var dryRun bool
	cmd := &cobra.Command{
		Use: "import FILE", Short: "Load keys from a CSV or JSON Lines file", Args: argCount(1, 1),
		Long: "Load CSV with key and value columns, or JSON Lines with those members; - is standard input.\n" +
			"Optional are expires_at or ttl, and key_base64 and value_base64 for bytes that are not text.\n\n" +
			"The whole file is checked before anything is written. Then it is written in many transactions,\n" +
			"so an import is not atomic; one that is cut short is safe to run again. The last row for a key\n" +
			"wins, and a row that has already expired deletes its key.",
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if zone != "" {
				if dialect.Zone, err = time.LoadLocation(zone); err != nil {
					return badInput(fmt.Errorf("--time-zone %q is unknown; use a name such as UTC, Local or Europe/Zurich", zone))
				}
			}
			return a.importFile(cmd.Context(), args[0], dialect, dryRun)
		},
	}
	flags := cmd.Flags()
	flags.BoolVar(&dryRun, "dry-run", false, "only check the file; needs no cluster")
	flags.Var(&dialect.Format, "format", "the file's format (default: by its content)")
	flags.StringVar(&dialect.Encoding, "encoding", "", "`NAME` of the text encoding, such as windows-1252, or binary (default: UTF-8, or as marked)")
	flags.StringVar(&dialect.Delimiter, "delimiter", "", "`CHAR` between CSV fields, or tab (default: by the header)")
	flags.StringSliceVar(&dialect.Columns, "columns", nil, "`NAMES` of the columns of CSV without a header, such as key,-,value; - is ignored")
	flags.IntVar(&dialect.SkipLines, "skip-lines", 0, "pass over the first `N` lines")
	flags.StringVar(&dialect.Spaces, "spaces", "", "`keep|trim` the spaces round CSV fields (default: keep, unless the header has some too)")
	flags.StringVar(&zone, "time-zone", "", "`ZONE` of an expires_at that names none, such as UTC")
	return cmd
}

func (a *app) importFile(ctx context.Context, name string, dialect bulk.Dialect, dryRun bool) error {
	// Not a.open, which hides that a file can be read twice.
	in, source := a.env.Stdin, "standard input"
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return badInput(err)
		}
		defer func() { _ = file.Close() }() // it was only read
		in, source = file, oneLine(name)
	} else {
		a.noteTerminalInput()
	}

	shown := a.newProgress()
	file, err := bulk.Check(ctx, in, bulk.CheckOptions{Dialect: dialect, Name: name, Progress: func(rows int64) {
		shown.show("checking", "%s", counted(rows, "row"))
	}})
	if shown.clear(); err != nil {
		return badInput(fmt.Errorf("nothing was imported from %s:\n%w", source, err))
	}
	defer func() { _ = file.Close() }() // it was only read
	if file.TitleLines > 0 {
		a.note("Passed over %s above the header.", counted(int64(file.TitleLines), "line"))
	}
	if len(file.Ignored) > 0 {
		a.note("Ignoring the %s %.64q.", map[bulk.Format]string{bulk.CSV: "columns", bulk.JSONL: "members"}[file.Format], file.Ignored)
	}

	var done bulk.Result
	if !dryRun {
		if done, err = a.load(ctx, file); err != nil {
			return err
		}
	}
	switch {
	case a.out.json:
		a.out.printJSON(struct {
			Format   bulk.Format `json:"format"`
			Rows     int64       `json:"rows"`
			Imported int64       `json:"imported"`
			Expired  int64       `json:"expired"`
			Version  uint64      `json:"version,omitempty"`
		}{file.Format, file.Rows, done.Rows, done.Expired, done.Version})
	case dryRun:
		fmt.Fprintf(a.out, "checked %s; nothing was written\n", counted(file.Rows, "row"))
	case done.Expired > 0:
		fmt.Fprintf(a.out, "imported %s, of which %d had expired; those keys are now absent\n", counted(done.Rows, "row"), done.Expired)
	default:
		fmt.Fprintf(a.out, "imported %s\n", counted(done.Rows, "row"))
	}
	return nil
}

func (a *app) load(ctx context.Context, file *bulk.File) (bulk.Result, error) {
	db, err := a.dial(ctx)
	if err != nil {
		return bulk.Result{}, err
	}
	defer db.Close()
	shown := a.newProgress()
	done, err := file.Import(ctx, db, func(now bulk.Result) { shown.show("importing", "%d of %s", now.Rows, counted(file.Rows, "row")) })
	shown.clear()
	if a.changed = done.Rows+done.Unsure > 0; err == nil {
		return done, nil
	}
	if !a.changed {
		return done, fmt.Errorf("nothing was imported: %w", err)
	}
	var extent strings.Builder
	if fmt.Fprintf(&extent, "the import stopped after %d of %s", done.Rows, counted(file.Rows, "row")); done.Rows > 0 {
		fmt.Fprintf(&extent, ", through line %d", done.Line)
	}
	if done.Unsure > 0 {
		fmt.Fprintf(&extent, ", and up to %d more may have been written", done.Unsure)
	}
	return done, withExit(exitUnknown, advised{fmt.Errorf("%s: %w", &extent, err), "It is safe to run the same import again."})
}
