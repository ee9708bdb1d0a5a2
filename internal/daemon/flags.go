package daemon

import (
	"errors"
	"fmt"
	"net"
	"strconv"

	"github.com/ramdur/ramdur/internal/cluster"
)

func (c *Common) check() error {
	var errs []error
	flag := func(name string, err error) {
		if err != nil {
			errs = append(errs, fmt.Errorf("--%s: %w", name, err))
		}
	}
	if c.Name != "" {
		flag("name", cluster.CheckName(c.Name))
	}
	_, port, _ := net.SplitHostPort(c.Listen)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		flag("listen", fmt.Errorf("address %q must be HOST:PORT, like 127.0.0.1:7400", c.Listen))
	}
	if c.Advertise != "" {
		flag("advertise", cluster.CheckAddr(c.Advertise))
	}
	for _, addr := range c.Join {
		flag("join", cluster.CheckAddr(addr))
	}
	return errors.Join(errs...)
}
