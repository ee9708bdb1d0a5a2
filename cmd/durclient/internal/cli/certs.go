package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
)

func (a *app) certsCommand() *cobra.Command {
	var hosts []string
	var days int
	cmd := &cobra.Command{
		Use: "certs DIR", Short: "Make a CA, a node certificate and tokens", Args: cobra.ExactArgs(1),
		Long: "Make a CA, a certificate for the nodes, and a token for each level of rights.\n" +
			"Run again, it keeps the CA and the tokens and renews the certificate.",
		RunE: func(_ *cobra.Command, args []string) error {
			if days < 1 || days > 3650 {
				return badInput(fmt.Errorf("--days is %d; it must be between 1 and 3650", days))
			}
			for _, host := range hosts {
				if cluster.CheckAddr(net.JoinHostPort(host, "1")) != nil || strings.Contains(host, ":") && net.ParseIP(host) == nil {
					return badInput(fmt.Errorf("--host is %q; it must be a host name or an IP address, without a port", host))
				}
			}
			dir := security.Dir(args[0])
			written, err := dir.Issue(hosts, time.Duration(days)*24*time.Hour)
			for _, path := range written {
				a.note("Wrote %s", path)
			}
			if files := dir.Config(); err == nil {
				a.note("\nNodes:    --tls-cert %s --tls-key %s --tls-ca %s --tokens-file %s\nClients:  --tls-ca %[3]s --token-file %[5]s",
					files.CertFile, files.KeyFile, files.CAFile, files.TokensFile, dir.TokenFile(security.Admin))
			}
			return err
		},
	}
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "names or IP addresses by which Redis and HTTP clients reach the nodes, besides loopback")
	cmd.Flags().IntVar(&days, "days", 365, "how long the node certificate is valid")
	return cmd
}

// readCredentials takes the CA and the token from the flags or the environment.
func (a *app) readCredentials() (err error) {
	if path := cmp.Or(a.caFile, a.env.Getenv("RAMDUR_TLS_CA")); path != "" {
		if a.tls, err = security.Trusting(path); err != nil {
			return fmt.Errorf("--tls-ca: %w", err)
		}
	}
	a.token = a.env.Getenv("RAMDUR_TOKEN")
	if path := cmp.Or(a.tokenFile, a.env.Getenv("RAMDUR_TOKEN_FILE")); a.tokenFile != "" || path != "" && a.token == "" {
		text, err := security.ReadFile(path)
		if err != nil {
			return fmt.Errorf("--token-file: %w", err)
		}
		a.token = string(text)
	}
	if a.token = strings.TrimSpace(a.token); len(a.token) > security.MaxTokenBytes || strings.ContainsAny(a.token, " \t\n") {
		return errors.New("the token must be one word; a client's token file holds that alone")
	}
	return nil
}
