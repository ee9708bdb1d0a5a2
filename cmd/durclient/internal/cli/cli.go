// Package cli is the durclient command. Results go to standard output and
// everything else to standard error, and the exit code always tells whether
// anything may have been committed.
package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
)

const defaultAddr = "127.0.0.1:7400"

// Env is the process that a command runs in.
type Env struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	Getenv         func(name string) string
	// Environ is every variable, as NAME=VALUE.
	Environ []string
}

// app is one run of durclient.
type app struct {
	env Env
	out *output

	addrs             []string
	timeout, maxStale time.Duration
	direct, stale     bool
	caFile, tokenFile string

	tls   *tls.Config
	token string

	// started says that cobra accepted the command line, and changed that the
	// command has taken effect.
	started, changed bool
}

// Run runs durclient with the given arguments, and returns its exit code.
func Run(ctx context.Context, args []string, env Env) int {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	a := &app{env: env, out: &output{w: env.Stdout, terminal: isTerminal(env.Stdout)}}
	root := a.rootCommand()
	root.SetArgs(protectNumbers(root, args))
	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err != nil && !a.started:
		a.note("durclient: %v\nRun '%s --help' for usage.", strings.TrimSpace(err.Error()), cmd.CommandPath())
		return exitUsage
	case err == nil && a.out.err != nil && a.changed:
		err = withExit(exitUnknown, fmt.Errorf("the command took effect, but its result is lost: %w", a.out.err))
	case err == nil && a.out.err != nil:
		err = fmt.Errorf("cannot print the result: %w", a.out.err)
	case err == nil:
		return exitDone
	}
	a.note("durclient: %s", a.explain(err))
	return exitCode(err)
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use: "durclient", Version: buildinfo.Version(), SilenceUsage: true, SilenceErrors: true,
		Long: "durclient reads, writes and operates a RAM-DUR cluster.\n\n" +
			"Exit codes: 0 done, 1 key not found or a check failed, 2 bad usage or input,\n" +
			"3 failed with nothing committed, 4 outcome unknown.",
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			a.noteStrays()
			err := a.readFlags(cmd)
			a.started = err == nil
			return err
		},
	}
	root.SetOut(a.out)
	root.SetErr(a.env.Stderr)
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error {
		if strings.HasPrefix(err.Error(), "unknown shorthand") {
			return fmt.Errorf("%w; put -- before a key or value that starts with a dash", err)
		}
		return err
	})
	flags := root.PersistentFlags()
	flags.StringSliceVar(&a.addrs, "addr", nil, "`HOST:PORT` of any nodes, with commas between (default $RAMDUR_ADDR, or "+defaultAddr+")")
	flags.DurationVar(&a.timeout, "timeout", 10*time.Second, "how long to wait for the cluster")
	flags.BoolVar(&a.out.json, "json", false, "print results as JSON")
	flags.BoolVar(&a.direct, "direct", false, "use only the given addresses")
	flags.BoolVar(&a.stale, "stale", false, "read what a node has, without asking a majority of the cores")
	flags.DurationVar(&a.maxStale, "max-stale", 5*time.Second, "how far behind a stale read may be; implies --stale")
	flags.StringVar(&a.caFile, "tls-ca", "", "use TLS, trusting the CAs in this `FILE` (default $RAMDUR_TLS_CA)")
	flags.StringVar(&a.tokenFile, "token-file", "", "the `FILE` that holds the token (default $RAMDUR_TOKEN, or $RAMDUR_TOKEN_FILE)")

	addGroup(root, "Data:", a.getCommand(), a.putCommand(), a.delCommand(), a.incrCommand(), a.scanCommand(), a.watchCommand(),
		a.ttlCommand(), a.expireCommand(), a.persistCommand(), a.txnCommand(), a.shellCommand(), a.importCommand(), a.exportCommand())
	addGroup(root, "Operations:", a.statusCommand(), a.readyCommand(), a.benchCommand(), a.backupCommand(), a.restoreCommand(), a.verifyCommand(), a.memberCommand(),
		a.upgradeCommand(), a.compactCommand(), a.certsCommand())
	return root
}

func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

func (a *app) readFlags(cmd *cobra.Command) error {
	source := "--addr"
	if !cmd.Flags().Changed("addr") {
		source, a.addrs = "RAMDUR_ADDR", strings.Split(cmp.Or(a.env.Getenv("RAMDUR_ADDR"), defaultAddr), ",")
	}
	for i := range a.addrs {
		a.addrs[i] = strings.TrimSpace(a.addrs[i])
		if err := cluster.CheckAddr(a.addrs[i]); err != nil {
			return fmt.Errorf("%s: %w", source, err)
		}
	}
	switch {
	case len(a.addrs) == 0:
		return errors.New("--addr is empty; give HOST:PORT, like " + defaultAddr)
	case a.timeout <= 0:
		return fmt.Errorf("--timeout is %v; it must be more than zero, like 10s", a.timeout)
	case a.maxStale < 0:
		return fmt.Errorf("--max-stale is %v; it must not be negative", a.maxStale)
	}
	a.stale = a.stale || cmd.Flags().Changed("max-stale")
	return a.readCredentials()
}

// dial connects within --timeout.
func (a *app) dial(ctx context.Context) (*client.DB, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	opts := []client.Option{client.WithRetryTimeout(a.timeout), client.WithTLS(a.tls), client.WithAccessToken(a.token)}
	if a.direct {
		opts = append(opts, client.WithDirect())
	}
	return client.Dial(ctx, a.addrs, opts...)
}

func (a *app) admin() admin.Cluster {
	return admin.Cluster{Addrs: a.addrs, Direct: a.direct, Credentials: security.NewCredentials(a.tls, a.token)}
}

func (a *app) freshness() client.TxOption {
	if a.stale {
		return client.MaxStale(a.maxStale)
	}
	return client.Strict()
}
