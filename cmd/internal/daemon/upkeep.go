package daemon

import (
	"os"
	"time"
)

const upkeepPeriod = time.Second

// upkeep reloads the secrets after SIGHUP, and warns of what is running out, for as
// long as the process lives.
func (c *Common) upkeep(hangups <-chan os.Signal) {
	ticks := time.Tick(upkeepPeriod)
	for {
		c.Gate.WarnOfExpiry(time.Now())
		select {
		case <-ticks:
		case <-hangups:
			c.Logger.Info("SIGHUP: reading certificates and tokens again, if there are any; SIGTERM stops the server")
			c.Gate.Reload()
		}
	}
}
