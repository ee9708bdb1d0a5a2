package daemon

import (
	"os"
	"time"

	"github.com/ramdur/ramdur/internal/net/transport"
)

const (
	upkeepPeriod = time.Second
	// crowdingPeriod is the least time between warnings of refused clients.
	crowdingPeriod = time.Minute
)

// upkeep reloads the secrets after SIGHUP, and warns of what is running out, for as
// long as the process lives.
func (c *Common) upkeep(hangups <-chan os.Signal) {
	var refused uint64
	var warned time.Time
	for ticks := time.Tick(upkeepPeriod); ; {
		c.Gate.WarnOfExpiry(time.Now())
		if clients := transport.Clients(); clients.Refused > refused && time.Since(warned) >= crowdingPeriod {
			c.Logger.Warn(transport.TooManyClients+"; close idle ones, or raise the limit on open files",
				"refused", clients.Refused-refused, "max_client_files", clients.MaxFiles, "file_limit", clients.FileLimit)
			refused, warned = clients.Refused, time.Now()
		}
		select {
		case <-ticks:
		case <-hangups:
			c.Logger.Info("SIGHUP: reading certificates and tokens again, if there are any; SIGTERM stops the server")
			c.Gate.Reload()
		}
	}
}
