// Package daemon is what the two server commands share: flags that are also
// environment variables, logging, signals and exit codes.
package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
	"github.com/ramdur/ramdur/internal/sys/environ"
	"github.com/ramdur/ramdur/internal/sys/memory"
	"github.com/ramdur/ramdur/internal/sys/threads"
)

// Server is a running node.
type Server interface {
	// Service is another after a restored cluster has taken the place of a vnode's own.
	Service() *service.Service
	Failed() <-chan struct{}
	Stop() error
}

// Command is a server's command line.
type Command struct {
	Name, About string
	// Listen is the default of --listen, and JoinUsage the help for --join.
	Listen, JoinUsage string
	// Flags adds the server's own flags, and Check validates them.
	Flags func(*pflag.FlagSet)
	Check func(*Common, *pflag.FlagSet) error
	Start func(context.Context, *Common) (Server, error)
}

// Main runs the command and exits: with 0 after SIGTERM or SIGINT, 1 if the
// server fails, and 2 for bad usage. The Go runtime also exits with 2, after a crash.
func (c *Command) Main() {
	var common Common
	var level, format, profile string
	started := false
	cmd := &cobra.Command{
		Use: c.Name + " [flags]", Version: buildinfo.Version(), Args: cobra.NoArgs, SilenceUsage: true, SilenceErrors: true,
		Long: c.About + "\n\nEvery flag is also an environment variable: --log-level is RAMDUR_LOG_LEVEL.",
		RunE: func(cmd *cobra.Command, _ []string) (err error) {
			hangups := outliveTerminal()
			if err := readEnvironment(cmd.Flags()); err != nil {
				return err
			}
			if common.Logger, err = newLogger(level, format); err != nil {
				return err
			}
			// Before the checks, since a stray may be why one of them fails.
			for _, stray := range environ.Strays(os.Environ()) {
				common.Logger.Warn("unknown environment variable is ignored", "variable", stray.Name, "nearest", cmp.Or(stray.Nearest, "none"))
			}
			if err := errors.Join(common.check(), c.Check(&common, cmd.Flags())); err != nil {
				return err
			}
			if common.Gate, err = security.NewGate(common.secrets, common.Logger); err != nil {
				return err
			}
			started = true
			go common.upkeep(hangups)
			return withProfile(profile, func() error { return c.serve(&common) })
		},
	}
	flags := cmd.Flags()
	common.addFlags(flags, c)
	flags.StringVar(&level, "log-level", "info", "debug, info, warn or error")
	flags.StringVar(&format, "log-format", "text", "text or json")
	flags.StringVar(&profile, "profile-dir", "", "write CPU and heap profiles of the whole run to this directory")
	c.Flags(flags)

	switch err := cmd.Execute(); {
	case err == nil:
	case started:
		common.Logger.Error(c.Name+" stopped", "error", err)
		os.Exit(1)
	default:
		fmt.Fprintf(os.Stderr, "%s: %v\nRun '%[1]s --help' for the flags.\n", c.Name, err)
		os.Exit(2)
	}
}

func (c *Command) serve(common *Common) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	memory.Pace()
	memory.ReleaseAtRest()
	threads.Fit()
	// They stay open while the node drains, to pass on its last answers.
	ports := &ports{common: common}
	defer ports.close()
	if err := ports.open(); err != nil {
		return err
	}
	server, err := c.Start(ctx, common)
	if ctx.Err() != nil && errors.Is(err, context.Canceled) {
		return nil
	}
	if err != nil {
		return err
	}
	ports.attach(server)
	select {
	case <-ctx.Done():
		stop() // a second signal ends the process at once
		common.Logger.Info("stopping")
	case <-server.Failed():
	}
	return server.Stop()
}

// readEnvironment sets the flags that the command line left alone.
func readEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := environ.Variable(flag.Name)
		if value := os.Getenv(name); value != "" && !flag.Changed && flag.Name != "help" && flag.Name != "version" {
			if setErr := flags.Set(flag.Name, value); setErr != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", name, setErr))
			}
		}
	})
	return err
}

func newLogger(level, format string) (*slog.Logger, error) {
	var threshold slog.Level
	if threshold.UnmarshalText([]byte(level)) != nil {
		return nil, fmt.Errorf("--log-level is %q; it must be debug, info, warn or error", level)
	}
	opts := &slog.HandlerOptions{Level: threshold}
	switch format {
	case "text":
		return slog.New(slog.NewTextHandler(os.Stderr, opts)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(os.Stderr, opts)), nil
	}
	return nil, fmt.Errorf("--log-format is %q; it must be text or json", format)
}
