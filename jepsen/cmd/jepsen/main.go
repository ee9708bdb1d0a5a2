// Command jepsen tests RAM-DUR's guarantees from the outside.
//
// It exits with 0 only for a history shown to be valid, with 1 for an anomaly,
// and with 2 when it has no answer: bad usage, unreadable input or an
// undecided history.
package main

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
)

const (
	exitValid    = 0
	exitAnomaly  = 1
	exitNoAnswer = 2
)

// errAnomaly is what a command returns once it has printed an anomaly.
var errAnomaly = errors.New("the history has an anomaly")

func main() {
	os.Exit(execute(os.Args[1:], os.Stdout, os.Stderr))
}

func execute(args []string, stdout, stderr io.Writer) int {
	root := newRootCommand()
	root.SetArgs(args)
	root.SetOut(stdout)
	root.SetErr(stderr)
	switch err := root.Execute(); {
	case err == nil:
		return exitValid
	case errors.Is(err, errAnomaly):
		return exitAnomaly
	default:
		root.PrintErrln("jepsen:", err)
		return exitNoAnswer
	}
}

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:               "jepsen",
		Short:             "Test RAM-DUR's guarantees from the outside",
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{DisableDefaultCmd: true},
		// Left to itself cobra would print help and succeed, which a script
		// would take for a valid history.
		RunE: func(cmd *cobra.Command, _ []string) error {
			return usageError(cmd, errors.New("no command given"))
		},
	}
	root.SetFlagErrorFunc(usageError)
	root.AddCommand(newRunCommand(), newCheckCommand())
	return root
}

func usageError(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w; see '%s --help'", err, cmd.CommandPath())
}
