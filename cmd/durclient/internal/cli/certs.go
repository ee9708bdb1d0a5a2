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
	"github.com/ramdur/ramdur/internal/net/wire"
)

const renewalAdvice = "Renew it, for example with `durclient certs DIR`."

func (a *app) certsCommand() *cobra.Command {
	var hosts []string
	var days int
	cmd := &cobra.Command{
		Use: "certs DIR", Short: "Make a CA, a node certificate and tokens", Args: cobra.ExactArgs(1),
		Long: "Make a CA, a certificate for the nodes, and a token for each level of rights.\n" +
			"Run again, it renews the certificate and keeps its names, the CA and the tokens.\n" +
			"It also renews a CA that would end before the certificate.",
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
			issued, err := dir.Issue(hosts, time.Duration(days)*24*time.Hour)
			for _, path := range issued.Written {
				a.note("Wrote %s", path)
			}
			if files := dir.Config(); err == nil {
				a.noteValidity(issued, files.CAFile)
				a.note("\nNodes:    --tls-cert %s --tls-key %s --tls-ca %s --tokens-file %s\nClients:  --tls-ca %[3]s --token-file %[5]s",
					files.CertFile, files.KeyFile, files.CAFile, files.TokensFile, dir.TokenFile(security.Admin))
			}
			return err
		},
	}
	cmd.Flags().StringSliceVar(&hosts, "host", nil, "names or IP addresses by which Redis and HTTP clients reach the nodes, besides loopback and those of the earlier certificate")
	cmd.Flags().IntVar(&days, "days", 365, "how long the node certificate is valid")
	return cmd
}

func (a *app) noteValidity(issued security.Issued, caFile string) {
	date := func(t time.Time) string { return t.UTC().Format(time.DateOnly) }
	a.note("\nThe node certificate is valid until %s, for %s.", date(issued.Ends), oneLine(strings.Join(issued.Names, ", ")))
	switch {
	case !issued.OldCAEnds.IsZero():
		a.note("The CA was renewed until %s, with the same key. Give the new %s to every node and client: the end of their copies is %s.",
			date(issued.CAEnds), caFile, date(issued.OldCAEnds))
	case issued.CAEnds.Before(issued.Ends):
		a.note("The CA expires before it, on %s, and only its issuer can renew it. Nodes stop accepting each other then.", date(issued.CAEnds))
	}
}

// noteExpiries warns of the nodes whose certificates end within security.ExpiryNotice.
func (a *app) noteExpiries(nodes []wire.NodeStatus) {
	for _, n := range nodes {
		end, verb := time.Unix(int64(n.CertificateEnds), 0), "expires"
		if n.State == wire.StateExpired {
			verb = "expired"
		}
		if n.CertificateEnds != 0 && time.Until(end) <= security.ExpiryNotice {
			a.note("The certificate of %s %s at %s. %s", oneLine(n.Name), verb, end.UTC().Format(time.RFC3339), renewalAdvice)
		}
	}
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
