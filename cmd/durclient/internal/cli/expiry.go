package cli

import (
	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
)

const ttlHelp = "A TTL is a number of seconds, or a duration such as 500ms, 1h30m or 7d."

func (a *app) ttlCommand() *cobra.Command {
	return &cobra.Command{
		Use: "ttl KEY", Short: `Print how long a key has left, or "never"`, Args: argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			done, err := a.runVerb(cmd.Context(), script.TTL, args)
			if err != nil {
				return err
			}
			if done.results[0].Value == nil {
				return script.NotFound(args[0])
			}
			a.printValue(done)
			return nil
		},
	}
}

func (a *app) expireCommand() *cobra.Command {
	return &cobra.Command{
		Use: "expire KEY TTL", Short: "Make a key expire after TTL", Args: argCount(2, 2),
		Long: "Make an existing key expire TTL after this commits. " + ttlHelp,
		RunE: func(cmd *cobra.Command, args []string) error { return a.write(cmd.Context(), script.Expire, args) },
	}
}

func (a *app) persistCommand() *cobra.Command {
	return &cobra.Command{
		Use: "persist KEY", Short: "Make a key never expire", Args: argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error { return a.write(cmd.Context(), script.Persist, args) },
	}
}
