package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/jepsen/internal/history"
	"github.com/ramdur/ramdur/jepsen/internal/listappend"
)

const checkHelp = `Check a list-append history against a consistency model.

FILE is a JSON array of operations, each with an index, a process, a type
(invoke, ok, fail or info) and a value: a list of ["append", key, element] and
["r", key, list]. Keys and elements are integers.

Models:
  serializable                  some serial order explains every read
  strong-session-serializable   and it keeps the order of each process
  ramdur                        and updates follow all that finished before
                                them, and reads marked "strict": true follow
                                the updates that finished before them
  strict-serializable           and it keeps all real-time order

Exit status: 0 valid, 1 anomaly, 2 unreadable, undecided or bad usage.`

func newCheckCommand() *cobra.Command {
	var modelName string
	cmd := &cobra.Command{
		Use:                   "check --model MODEL FILE",
		Short:                 "Check a list-append history against a consistency model",
		Long:                  checkHelp,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) != 1 {
				return usageError(cmd, fmt.Errorf("want one history file, got %d", len(args)))
			}
			if modelName == "" {
				return usageError(cmd, errors.New("--model is required"))
			}
			model, err := listappend.ParseModel(modelName)
			if err != nil {
				return err
			}
			return checkFile(cmd.OutOrStdout(), args[0], model)
		},
	}
	cmd.Flags().StringVar(&modelName, "model", "", "the consistency `MODEL` to check against (required)")
	return cmd
}

func checkFile(out io.Writer, path string, model listappend.Model) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	h, err := history.Decode(file)
	if err = errors.Join(err, file.Close()); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	result := listappend.Check(h, model)
	if _, err := fmt.Fprintln(out, result); err != nil {
		return err
	}
	switch result.Verdict {
	case listappend.Valid:
		return nil
	case listappend.Invalid:
		return errAnomaly
	default:
		return fmt.Errorf("%s is undecided: %s", path, result.Reason)
	}
}
