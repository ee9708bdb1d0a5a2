// Command durclient reads, writes and operates a RAM-DUR cluster.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"github.com/ramdur/ramdur/cmd/durclient/internal/cli"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	os.Exit(cli.Run(ctx, os.Args[1:], cli.Env{Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr, Getenv: os.Getenv, Environ: os.Environ()}))
}
