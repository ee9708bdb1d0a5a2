package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/bulk"
)

type scanFlags struct {
	start, end                     string
	limit                          int
	reverse, keysOnly, showVersion bool
}

func (a *app) scanCommand() *cobra.Command {
	var f scanFlags
	cmd := &cobra.Command{
		Use: "scan [PREFIX]", Short: "List keys and values in key order", Args: argCount(0, 1),
		Long: "Print a key, a tab and its value on each line, from one snapshot. Text that would be ambiguous\n" +
			"is quoted. Standard error gets the snapshot's version, from which `watch --from` misses nothing.\n" +
			"A scan must end within the cluster's history, 30 s by default; `export` may take any time.",
		Example: "  durclient scan order/ --reverse --limit 10",
		RunE: func(cmd *cobra.Command, args []string) error {
			if !cmd.Flags().Changed("limit") {
				f.limit = math.MaxInt
			}
			keys, err := f.narrow(prefixOf(args))
			if err != nil {
				return badInput(err)
			}
			return a.scan(cmd.Context(), keys, f)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&f.start, "start", "", "leave out the keys before `KEY`")
	flags.StringVar(&f.end, "end", "", "leave out `KEY` and the keys after it")
	flags.IntVar(&f.limit, "limit", 0, "stop after `N` keys")
	flags.BoolVar(&f.reverse, "reverse", false, "go from the last key to the first")
	flags.BoolVar(&f.keysOnly, "keys-only", false, "leave out the values")
	flags.BoolVar(&f.showVersion, "show-version", false, "print the snapshot's version as the last line of standard output")
	return cmd
}

// prefixOf returns the range of an optional PREFIX argument.
func prefixOf(args []string) client.Range {
	if len(args) == 0 {
		return client.Range{}
	}
	return client.Prefix(args[0])
}

// narrow returns the part of keys that is between --start and --end.
func (f *scanFlags) narrow(keys client.Range) (client.Range, error) {
	if keys.Start = max(keys.Start, f.start); f.end != "" && (keys.End == "" || f.end < keys.End) {
		keys.End = f.end
	}
	switch {
	case f.limit < 1:
		return keys, fmt.Errorf("--limit is %d; it must be at least 1", f.limit)
	case keys.End != "" && keys.Start >= keys.End:
		return keys, errors.New("no key can be in that range; --start and --end are whole keys, with any PREFIX, and --start is the lower, also with --reverse")
	}
	return keys, nil
}

func (a *app) scan(ctx context.Context, keys client.Range, f scanFlags) error {
	db, err := a.dial(ctx)
	if err != nil {
		return err
	}
	defer db.Close()
	opts := []client.ScanOption{client.Limit(f.limit)}
	if f.reverse {
		opts = append(opts, client.Reverse())
	}
	if f.keysOnly {
		opts = append(opts, client.KeysOnly())
	}

	out, flush := a.out.buffered()
	var count int64
	var version uint64
	err = db.View(ctx, func(tx *client.Tx) error {
		for row, err := range tx.Scan(keys, opts...) {
			if err != nil || out.err != nil {
				return errors.Join(err, out.err)
			}
			switch count++; {
			case out.json:
				out.printJSON(newRowJSON(row, !f.keysOnly))
			case f.keysOnly:
				fmt.Fprintln(out, oneLine(row.Key))
			default:
				fmt.Fprintln(out, rowLine(row.Key, row.Value))
			}
		}
		version = tx.Version()
		return nil
	}, a.freshness())
	switch err = errors.Join(err, flush()); {
	case errors.Is(err, client.ErrTooOld):
		return advised{fmt.Errorf("the scan stopped after %s: %w", counted(count, "key"), err),
			"A scan must end within the cluster's history. `durclient export` reads one snapshot for any length of time."}
	case err != nil && count > 0:
		return fmt.Errorf("the scan stopped after %s: %w", counted(count, "key"), err)
	case err != nil:
		return err
	case !f.showVersion:
		a.note("%s at version %d", counted(count, "key"), version)
	case a.out.json:
		a.out.printJSON(struct {
			Version uint64 `json:"version"`
			Keys    int64  `json:"keys"`
		}{version, count})
	default:
		fmt.Fprintln(a.out, version)
	}
	return nil
}

// buffered returns an output that reaches o in large pieces, and at flush.
func (o *output) buffered() (out *output, flush func() error) {
	buffer := bufio.NewWriter(o)
	return &output{w: buffer, json: o.json, terminal: o.terminal}, buffer.Flush
}

func rowLine(key string, value []byte) string { return oneLine(key) + "\t" + oneLine(string(value)) }

// rowJSON is a stored key, in a form that import reads.
type rowJSON struct {
	keyValueJSON
	ExpiresAt string `json:"expires_at,omitempty"`
}

func newRowJSON(row client.KeyValue, withValue bool) rowJSON {
	r := rowJSON{keyValueJSON: newKeyValueJSON(row.Key, row.Value, withValue)}
	if !row.Deadline.IsZero() {
		r.ExpiresAt = string(bulk.AppendDeadline(nil, row.Deadline))
	}
	return r
}
