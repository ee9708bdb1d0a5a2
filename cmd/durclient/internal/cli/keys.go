package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

func (a *app) getCommand() *cobra.Command {
	var raw bool
	cmd := &cobra.Command{
		Use: "get KEY", Short: "Print a key's value", Args: argCount(1, 1),
		Long: "Print a key's value and a newline. On a terminal, a value that is not text is quoted.",
		RunE: func(cmd *cobra.Command, args []string) error {
			if raw && a.out.json {
				return badInput(errors.New("--raw and --json exclude each other"))
			}
			done, err := a.runVerb(cmd.Context(), script.Get, args)
			if err != nil {
				return err
			}
			switch value := done.results[0].Value; {
			case value == nil:
				return script.NotFound(args[0])
			case raw:
				fmt.Fprintf(a.out, "%s", value)
			default:
				a.printValue(done)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&raw, "raw", false, "print the value's bytes and nothing else")
	return cmd
}

func (a *app) putCommand() *cobra.Command {
	var ttl string
	cmd := &cobra.Command{
		Use: "put KEY VALUE", Short: "Set a key's value; a VALUE of - is standard input", Args: argCount(2, 2),
		Long: "Set a key's value; a VALUE of - is standard input. Without --ttl the key never expires, whether or\n" +
			"not it did before. " + ttlHelp,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			words := slices.Clone(args)
			if words[1] == "-" {
				if words[1], err = a.readValue(cmd.Context()); err != nil {
					return badInput(err)
				}
			}
			if cmd.Flags().Changed("ttl") {
				words = append(words, "--ttl", ttl)
			}
			return a.write(cmd.Context(), script.Put, words)
		},
	}
	cmd.Flags().StringVar(&ttl, "ttl", "", "make the key expire after `TTL`")
	return cmd
}

func (a *app) incrCommand() *cobra.Command {
	return &cobra.Command{
		Use: "incr KEY [N]", Short: "Add N (default 1) to a decimal integer, and print the sum", Args: argCount(1, 2),
		Long: "Add N (default 1) to a decimal integer of 64 bits, and print the sum. A missing key counts as 0.",
		RunE: func(cmd *cobra.Command, args []string) error {
			done, err := a.runVerb(cmd.Context(), script.Incr, args)
			if err == nil {
				a.printValue(done)
			}
			return err
		},
	}
}

func (a *app) runVerb(ctx context.Context, verb script.Verb, args []string) (outcome, error) {
	statements, err := script.FromWords(append([]string{string(verb)}, args...))
	if err != nil {
		return outcome{}, badInput(err)
	}
	return a.runOnce(ctx, statements)
}

func (a *app) write(ctx context.Context, verb script.Verb, args []string) error {
	done, err := a.runVerb(ctx, verb, args)
	if err == nil {
		a.printOutcome(done)
	}
	return err
}

func (a *app) readValue(ctx context.Context) (string, error) {
	in, _, err := a.open(ctx, "-")
	if err != nil {
		return "", err
	}
	value, err := io.ReadAll(io.LimitReader(in, kv.MaxValueBytes+1))
	if len(value) > kv.MaxValueBytes {
		return "", fmt.Errorf("the value on standard input is too large; the limit is %v", units.Bytes(kv.MaxValueBytes))
	}
	return string(value), err
}

// printValue prints an outcome's only result: exactly, unless to a terminal that
// it would garble.
func (a *app) printValue(done outcome) {
	switch value := string(done.results[0].Value); {
	case a.out.json:
		a.out.printJSON(struct {
			pairJSON
			Version uint64 `json:"version"`
		}{newPairJSON(done.results[0]), done.version})
	case a.out.terminal && !script.Printable(strings.NewReplacer("\r\n", " ", "\n", " ", "\t", " ").Replace(value)):
		fmt.Fprintln(a.out, strconv.Quote(value))
	default:
		fmt.Fprintln(a.out, value)
	}
}
