package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
)

// Common holds the flags that every server has.
type Common struct {
	Name, Listen, Advertise string
	Join                    []string
	Logger                  *slog.Logger
	Gate                    *security.Gate

	redisListen, httpListen string
	secrets                 security.Config
	insecure                bool
}

func (c *Common) addFlags(flags *pflag.FlagSet, command *Command) {
	flags.StringVar(&c.Name, "name", "", "this node's name in the cluster")
	flags.StringVar(&c.Listen, "listen", command.Listen, "the HOST:PORT to serve clients and other nodes on")
	flags.StringVar(&c.Advertise, "advertise", "", "the HOST:PORT that others should dial; :PORT takes this machine's host name (default: the one listened on)")
	flags.StringSliceVar(&c.Join, "join", nil, command.JoinUsage)
	flags.StringVar(&c.redisListen, "redis-listen", "", "the HOST:PORT to speak the Redis protocol on")
	flags.StringVar(&c.httpListen, "http-listen", "", "the HOST:PORT for the status page, metrics and health checks")
	flags.StringVar(&c.secrets.CertFile, "tls-cert", "", "this node's certificate, which turns on TLS on every port")
	flags.StringVar(&c.secrets.KeyFile, "tls-key", "", "the certificate's key")
	flags.StringVar(&c.secrets.CAFile, "tls-ca", "", "the CAs whose node certificates are trusted")
	flags.StringVar(&c.secrets.TokensFile, "tokens-file", "", "clients' tokens, as lines of read:TOKEN, write:TOKEN or admin:TOKEN; also $RAMDUR_TOKENS")
	flags.BoolVar(&c.insecure, "insecure", false, "listen beyond loopback even without TLS and tokens")
}

func (c *Common) check() error {
	// Not a flag, since any user can read a command line.
	c.secrets.Tokens = os.Getenv("RAMDUR_TOKENS")
	errs := []error{c.secrets.Check()}
	flag := func(name string, err error) {
		if err != nil {
			errs = append(errs, fmt.Errorf("--%s: %w", name, err))
		}
	}
	if c.Name != "" {
		flag("name", cluster.CheckName(c.Name))
	}
	flag("listen", c.checkListen(c.Listen))
	if c.redisListen != "" {
		flag("redis-listen", c.checkListen(c.redisListen))
	}
	if c.httpListen != "" {
		flag("http-listen", c.checkListen(c.httpListen))
	}
	if strings.HasPrefix(c.Advertise, ":") {
		host, err := os.Hostname()
		c.Advertise = host + c.Advertise
		flag("advertise", err)
	}
	if c.Advertise != "" {
		flag("advertise", cluster.CheckAddr(c.Advertise))
	}
	for _, addr := range c.Join {
		flag("join", cluster.CheckAddr(addr))
	}
	return errors.Join(errs...)
}

func (c *Common) checkListen(addr string) error {
	_, port, _ := net.SplitHostPort(addr)
	if _, err := strconv.ParseUint(port, 10, 16); err != nil {
		return fmt.Errorf("address %q must be HOST:PORT, like 127.0.0.1:7400", addr)
	}
	if c.insecure || c.secrets.CertFile != "" && c.secrets.TokensFile+c.secrets.Tokens != "" {
		return nil
	}
	resolved, err := net.ResolveTCPAddr("tcp", addr)
	if err == nil && !resolved.IP.IsLoopback() {
		err = fmt.Errorf("%s is beyond loopback, which needs TLS and tokens (`durclient certs DIR` makes them), or --insecure", addr)
	}
	return err
}
