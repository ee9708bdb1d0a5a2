package cli

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
)

const quotingHelp = `Quote text that has spaces: '...' is literal, and "..." takes \n, \t, \", \\ and \xHH.
A # at the start of a word begins a comment.`

func statementHelp() string {
	var help strings.Builder
	for _, form := range script.Forms {
		fmt.Fprintf(&help, "  %-27s%s\n", string(form.Verb)+" "+form.Args, form.About)
	}
	return help.String()
}

func (a *app) txnCommand() *cobra.Command {
	return &cobra.Command{
		Use: "txn [FILE]", Short: "Run a script as one transaction", Args: argCount(0, 1),
		Long: "Run the lines of FILE, or of standard input, as one transaction, and again after a conflict.\n" +
			"If a line fails, nothing is written or printed.\n\n" + statementHelp() + "\n" + quotingHelp,
		Example: `  printf 'expect alice 100\nincr alice -10\nincr bob 10\n' | durclient txn`,
		RunE: func(cmd *cobra.Command, args []string) error {
			name := "-"
			if len(args) > 0 {
				name = args[0]
			}
			in, _, err := a.open(cmd.Context(), name)
			if err != nil {
				return err
			}
			statements, err := script.Parse(in)
			if err != nil {
				return badInput(err)
			}
			done, err := a.runOnce(cmd.Context(), statements)
			if err == nil {
				a.printOutcome(done)
			}
			return err
		},
	}
}

// outcome is what statements have to show. version is that of their commit or,
// if they wrote nothing, of their snapshot.
type outcome struct {
	results []script.Result
	version uint64
}

// runOnce connects and runs one transaction, all within --timeout.
func (a *app) runOnce(ctx context.Context, statements []script.Statement) (outcome, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	db, err := a.dial(ctx)
	if err != nil {
		return outcome{}, err
	}
	defer db.Close()
	return a.transact(ctx, db, statements)
}

// transact returns the outcome of the attempt that committed.
func (a *app) transact(ctx context.Context, db *client.DB, statements []script.Statement) (outcome, error) {
	var last *client.Tx
	var results []script.Result
	err := db.Update(ctx, func(tx *client.Tx) (err error) {
		last = tx
		results, err = script.Run(tx, statements)
		return err
	}, a.freshness())
	if err != nil {
		return outcome{}, err
	}
	a.changed = a.changed || slices.ContainsFunc(statements, script.Statement.Writes)
	return outcome{results, last.Version()}, nil
}

// printOutcome prints a line for each result, or one line of JSON.
func (a *app) printOutcome(done outcome) {
	if a.out.json {
		pairs := make([]pairJSON, len(done.results))
		for i, result := range done.results {
			pairs[i] = newPairJSON(result)
		}
		a.out.printJSON(struct {
			Version uint64     `json:"version"`
			Results []pairJSON `json:"results"`
		}{done.version, pairs})
		return
	}
	for _, result := range done.results {
		switch {
		case result.Value == nil:
			fmt.Fprintln(a.out, "(not found)")
		case result.Verb == script.Scan:
			fmt.Fprintln(a.out, rowLine(result.Key, result.Value))
		default:
			fmt.Fprintln(a.out, oneLine(string(result.Value)))
		}
	}
}
