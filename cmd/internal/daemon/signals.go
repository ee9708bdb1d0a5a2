package daemon

import (
	"os"
	"os/signal"
	"syscall"
)

// outliveTerminal keeps the process running when its terminal or the reader of its log
// goes away. It returns the channel on which SIGHUP arrives from now on.
func outliveTerminal() <-chan os.Signal {
	signal.Ignore(syscall.SIGPIPE)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return hangups
}
