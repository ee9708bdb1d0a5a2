package cli

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func (a *app) readyCommand() *cobra.Command {
	return &cobra.Command{
		Use: "ready", Short: "Check that the nodes at --addr serve, for health checks", Args: argCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error {
			ctx, cancel := context.WithTimeout(cmd.Context(), a.timeout)
			defer cancel()
			for _, addr := range a.addrs {
				var status wire.NodeStatus
				_, err := transport.Ask(ctx, addr, wire.Hello{Credentials: a.admin().Credentials}, wire.OpNodeStatus, wire.Empty{}, &status)
				if err == nil && !status.State.Serves() {
					err = fmt.Errorf("%s is %s", status.Name, status.State)
				}
				if err != nil {
					return withExit(exitNo, err)
				}
			}
			return nil
		},
	}
}
