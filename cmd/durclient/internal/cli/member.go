package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func (a *app) memberCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "member", Short: "List, add or remove cores, or move the leadership", Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			return badInput(errors.New("write member list, member add NAME ADDR, member remove NAME or member transfer [NAME]"))
		},
	}
	simple := func(action wire.MemberAction) func(*cobra.Command, []string) error {
		return func(cmd *cobra.Command, args []string) error {
			roster, err := a.askMembers(cmd.Context(), wire.MemberRequest{Action: action, Name: strings.Join(args, "")})
			if err == nil {
				a.printRoster(roster, a.reachable(cmd.Context()))
			}
			return err
		}
	}
	named := func(least int) cobra.PositionalArgs {
		return cobra.MatchAll(argCount(least, 1), func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return nil
			}
			return cluster.CheckName(args[0])
		})
	}
	cmd.AddCommand(
		&cobra.Command{Use: "list", Short: "List the cores", Args: argCount(0, 0), RunE: simple(wire.MemberList)},
		a.memberAddCommand(),
		&cobra.Command{Use: "remove NAME", Short: "Remove a core for good", Args: named(1), RunE: simple(wire.MemberRemove)},
		&cobra.Command{Use: "transfer [NAME]", Short: "Make NAME, or any other core, the leader", Args: named(0), RunE: simple(wire.MemberLead)},
	)
	return cmd
}

func (a *app) memberAddCommand() *cobra.Command {
	var wait bool
	cmd := &cobra.Command{
		Use: "add NAME ADDR", Short: "Make room for a new core, and print the command that starts it", Args: argCount(2, 2),
		Long: "Make room for a new core at ADDR, and print the command that starts it. The core is a learner\n" +
			"until it has caught up, and then votes.",
		RunE: func(cmd *cobra.Command, args []string) error {
			ctx, name, addr := cmd.Context(), args[0], args[1]
			if err := cmp.Or(cluster.CheckName(name), cluster.CheckAddr(addr)); err != nil {
				return badInput(err)
			}
			roster, err := a.askMembers(ctx, wire.MemberRequest{Action: wire.MemberAdd, Name: name, Addr: addr})
			if err != nil {
				return err
			}
			command := fmt.Sprintf("coreserver --name %s --data-dir %[1]s --listen %s --join %s",
				shellWord(name), shellWord(addr), shellWord(strings.Join(roster.Members.Addrs(), ",")))
			if a.out.json {
				a.out.printJSON(rosterJSON{Members: membersJSON(roster, a.reachable(ctx)), Command: command})
			} else {
				a.note("%s has a place as a learner. Start it on its machine, with an empty data directory:", name)
				fmt.Fprintln(a.out, command)
			}
			if !wait {
				return nil
			}
			if cmd.Flags().Changed("timeout") {
				var cancel context.CancelFunc
				ctx, cancel = context.WithTimeout(ctx, a.timeout)
				defer cancel()
			}
			return a.awaitPromotion(ctx, name)
		},
	}
	cmd.Flags().BoolVar(&wait, "wait", false, "wait until the core votes; without --timeout, for as long as that takes")
	return cmd
}

func (a *app) awaitPromotion(ctx context.Context, name string) error {
	waiting := a.newProgress()
	_, err := a.admin().Await(ctx, func(status *wire.Status) error {
		objection := admin.Settled(name)(status)
		if objection != nil {
			waiting.show("waiting", "%s", oneLine(objection.Error()))
		}
		return objection
	})
	if waiting.clear(); err != nil {
		return withExit(exitUnknown, fmt.Errorf("stopped waiting: %w; %s keeps its place, and votes once it has caught up", err, name))
	}
	a.note("%s has caught up and votes.", name)
	return nil
}

func (a *app) askMembers(ctx context.Context, request wire.MemberRequest) (*wire.Roster, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	// Listing first tells a cluster that cannot be reached, where nothing has
	// changed, from a change whose answer was lost.
	roster, err := a.admin().Member(ctx, wire.MemberRequest{Action: wire.MemberList})
	if err != nil || request.Action == wire.MemberList {
		return roster, err
	}
	switch roster, err = a.admin().Member(ctx, request); {
	case wire.CodeOf(err) == wire.CodeRefused:
		return nil, badInput(fmt.Errorf("%w; `durclient member list` shows the cores", err))
	case err != nil:
		return nil, withExit(exitUnknown, fmt.Errorf("%w; `durclient member list` shows whether the change was made", err))
	}
	a.changed = true
	return roster, nil
}

type rosterJSON struct {
	Members []memberJSON `json:"members"`
	Command string       `json:"command,omitempty"`
}

type memberJSON struct {
	ID   uint64 `json:"id"`
	Name string `json:"name"`
	Addr string `json:"addr"`
	Role string `json:"role"`
	// Reachable is nil if nobody could be asked.
	Reachable *bool `json:"reachable"`
}

// reachable returns, by name, whether each node answers the one that is asked.
func (a *app) reachable(ctx context.Context) map[string]*bool {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	answers := map[string]*bool{}
	if status, err := a.admin().Status(ctx); err == nil {
		for _, n := range status.Nodes {
			answers[n.Name] = new(n.State != wire.StateDown)
		}
	}
	return answers
}

func membersJSON(roster *wire.Roster, reachable map[string]*bool) (members []memberJSON) {
	for _, core := range roster.Members.Cores {
		role := "voter"
		switch {
		case core.ID == roster.Leader:
			role = "leader"
		case core.Disk == 0:
			role = "unstarted"
		case core.Learner:
			role = "learner"
		}
		members = append(members, memberJSON{ID: uint64(core.ID), Name: core.Name, Addr: core.Addr, Role: role, Reachable: reachable[core.Name]})
	}
	return members
}

func (a *app) printRoster(roster *wire.Roster, reachable map[string]*bool) {
	members := membersJSON(roster, reachable)
	if a.out.json {
		a.out.printJSON(rosterJSON{Members: members})
		return
	}
	rows := [][]string{{"NAME", "ID", "ADDRESS", "ROLE", "STATE"}}
	for _, m := range members {
		state := "unknown"
		if m.Reachable != nil {
			state = map[bool]string{true: "reachable", false: "unreachable"}[*m.Reachable]
		}
		rows = append(rows, []string{m.Name, decimal(m.ID), m.Addr, m.Role, state})
	}
	a.out.printTable(rows)
}
