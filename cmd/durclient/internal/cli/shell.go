package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
)

// shellWords are what the shell takes besides statements.
var shellWords = []string{"begin", "commit", "rollback", "help", "exit", "quit"}

func shellHelp() string {
	return statementHelp() + `  begin                      start a transaction; outside one, each statement commits by itself
  commit                     apply its writes, unless what it read has changed
  rollback                   discard them
  help, exit

` + quotingHelp
}

func (a *app) shellCommand() *cobra.Command {
	return &cobra.Command{
		Use: "shell", Short: "Run statements and transactions interactively", Args: argCount(0, 0),
		Long: "Run statements and transactions, with history and completion. With input that is not a\n" +
			"terminal, the shell stops at the first error.\n\n" + shellHelp(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			db, err := a.dial(cmd.Context())
			if err != nil {
				return err
			}
			defer db.Close()
			s := &shell{app: a, db: db}
			defer s.end()
			if isTerminal(a.env.Stdin) && a.out.terminal {
				return s.converse(cmd.Context())
			}
			return s.runPiped(cmd.Context())
		},
	}
}

type shell struct {
	*app
	db          *client.DB
	tx          *openTx // nil outside a transaction
	interactive bool
}

// openTx is a transaction between begin and commit.
type openTx struct {
	*client.Tx
	cancel context.CancelFunc
	wrote  bool
	// After an error the transaction stays open and refuses statements, so that
	// the rest of a pasted block does not commit line by line.
	failed bool
}

var (
	errFailedTx = errors.New("the transaction has failed and wrote nothing; type rollback")
	errLeftOpen = errors.New("the transaction was not committed, so it wrote nothing")
)

func (s *shell) runPiped(ctx context.Context) (err error) {
	defer func() {
		if err != nil && s.changed {
			s.note("durclient: what earlier lines committed stays committed")
		}
	}()
	in, _, err := s.open(ctx, "-")
	if err != nil {
		return err
	}
	for lines := script.NewLines(in); s.out.err == nil; {
		line, err := lines.Next()
		if err != nil && !errors.Is(err, io.EOF) {
			return badInput(err)
		}
		if err == nil {
			err = s.run(ctx, line)
		}
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return script.AtLine(lines.Number, err)
		}
	}
	if s.tx != nil {
		return errLeftOpen
	}
	return nil
}

// run carries out one line. It returns io.EOF for exit.
func (s *shell) run(ctx context.Context, line string) (err error) {
	defer func() {
		if err != nil && s.tx != nil {
			s.tx.failed = true
		}
	}()
	words, err := script.Split(line)
	if err != nil || len(words) == 0 {
		return badInput(err)
	}
	word := strings.ToLower(words[0])
	switch {
	case !slices.Contains(shellWords, word):
		statements, err := script.FromWords(words)
		if err != nil {
			return badInput(err)
		}
		return s.runStatements(ctx, statements)
	case len(words) > 1:
		return badInput(fmt.Errorf("%s takes no arguments", word))
	case word == "help":
		s.note("%s", shellHelp())
		return nil
	case word == "exit", word == "quit":
		return io.EOF
	case word == "begin":
		return s.begin(ctx)
	case s.tx == nil:
		return badInput(fmt.Errorf("there is no transaction to %s; start one with begin", word))
	case word == "commit":
		return s.commit()
	}
	s.end()
	s.confirm("rolled back")
	return nil
}

func (s *shell) runStatements(ctx context.Context, statements []script.Statement) (err error) {
	var done outcome
	switch {
	case s.tx == nil:
		ctx, cancel := context.WithTimeout(ctx, s.timeout)
		defer cancel()
		done, err = s.transact(ctx, s.db, statements)
	case s.tx.failed:
		return errFailedTx
	default:
		s.tx.wrote = s.tx.wrote || statements[0].Writes()
		err = s.withinTimeout(func() (err error) {
			done.results, err = script.Run(s.tx.Tx, statements)
			return err
		})
		done.version = s.tx.Version()
	}
	if err != nil {
		return err
	}
	if s.printOutcome(done); len(done.results) == 0 {
		s.confirm("ok")
	}
	return nil
}

func (s *shell) begin(ctx context.Context) error {
	if s.tx != nil {
		return badInput(errors.New("a transaction is already open"))
	}
	ctx, cancel := context.WithCancel(ctx)
	tx, err := s.db.Begin(ctx, s.freshness())
	if err != nil {
		cancel()
		return err
	}
	s.tx = &openTx{Tx: tx, cancel: cancel}
	return nil
}

func (s *shell) commit() error {
	defer s.end()
	if s.tx.failed {
		return errors.New("the transaction had failed, so it was rolled back")
	}
	if err := s.withinTimeout(s.tx.Commit); err != nil {
		return err
	}
	s.changed = s.changed || s.tx.wrote
	s.printOutcome(outcome{version: s.tx.Version()})
	s.confirm("committed")
	return nil
}

// withinTimeout bounds one step of the open transaction, but not the typing
// between steps.
func (s *shell) withinTimeout(step func() error) error {
	timer := time.AfterFunc(s.timeout, s.tx.cancel)
	err := step()
	switch inTime := timer.Stop(); {
	case inTime || err == nil:
		return err
	case errors.Is(err, client.ErrOutcomeUnknown):
		return fmt.Errorf("%w: %w", client.ErrOutcomeUnknown, context.DeadlineExceeded)
	}
	return fmt.Errorf("%w: %w", client.ErrUnavailable, context.DeadlineExceeded)
}

// end discards the open transaction, if there is one.
func (s *shell) end() {
	if s.tx != nil {
		_ = s.tx.Rollback() // it fails only inside Update or View
		s.tx.cancel()
		s.tx = nil
	}
}

func (s *shell) confirm(message string) {
	if s.interactive {
		s.note("%s", message)
	}
}
