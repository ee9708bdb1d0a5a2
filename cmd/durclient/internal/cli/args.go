package cli

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
)

var negativeNumber = regexp.MustCompile(`^-\.?[0-9]`)

// protectNumbers lets `incr k -5` work as typed. If an argument is a negative
// number, it moves the flags to the front and the arguments behind "--".
func protectNumbers(root *cobra.Command, args []string) []string {
	args = append([]string{}, args...) // cobra takes nil to mean os.Args
	cmd, _, err := root.Find(args)
	if err != nil {
		return args
	}
	var flags, words []string
	for i := 0; i < len(args); i++ {
		arg := args[i]
		switch flag := cmd.Flag(strings.TrimPrefix(arg, "--")); {
		case arg == "--":
			words, i = append(words, args[i+1:]...), len(args)
		case arg == "-" || !strings.HasPrefix(arg, "-") || negativeNumber.MatchString(arg):
			words = append(words, arg)
		case flag == nil || flag.NoOptDefVal != "":
			flags = append(flags, arg)
		case i+1 == len(args): // a flag without its value, for cobra to report
			return append(strings.Fields(cmd.CommandPath())[1:], arg)
		default:
			flags = append(flags, arg, args[i+1])
			i++
		}
	}
	depth := strings.Count(cmd.CommandPath(), " ")
	if len(words) < depth || !slices.ContainsFunc(words[depth:], negativeNumber.MatchString) {
		return args
	}
	return slices.Concat(words[:depth], flags, []string{"--"}, words[depth:])
}

// argCount accepts from least to most arguments, and otherwise shows the usage.
func argCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		usage := strings.TrimSuffix(cmd.UseLine(), " [flags]")
		switch {
		case len(args) < least:
			return fmt.Errorf("too few arguments; write %s", usage)
		case len(args) > most:
			return fmt.Errorf("unexpected argument %.32q; write %s", args[most], usage)
		}
		return nil
	}
}
