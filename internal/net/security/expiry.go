package security

import (
	"context"
	"crypto/x509"
	"log/slog"
	"slices"
	"sync"
	"time"
)

const (
	day = 24 * time.Hour
	// ExpiryNotice is how long before the end of a certificate the warnings begin.
	ExpiryNotice = 30 * day
)

// Expiry returns when other nodes and clients stop accepting this node: the end of
// its certificate, or of a CA above it if that comes first. It is zero without TLS.
func (g *Gate) Expiry() time.Time {
	if g == nil {
		return time.Time{}
	}
	return firstEnd(g.keys.get().chain)
}

// reminder spaces out the warnings about one version of the files.
type reminder struct {
	mu    sync.Mutex
	about *keys
	last  time.Time
}

// WarnOfExpiry logs the end of the node's certificate and of a CA, if those are within
// ExpiryNotice. However often it is called, it does so daily, hourly from the last day
// on, when the end passes, and when the files change.
func (g *Gate) WarnOfExpiry(now time.Time) {
	if g == nil {
		return
	}
	k, r := g.keys.get(), &g.reminder
	r.mu.Lock()
	defer r.mu.Unlock()
	end, period := firstEnd(k.chain), day
	if end.Sub(now) < day {
		period = time.Hour
	}
	if r.about == k && now.Sub(r.last) < period && now.After(end) == r.last.After(end) {
		return
	}
	warn := func(what string, cert *x509.Certificate, remedy string) {
		level, verb := slog.LevelWarn, " expires soon; "
		if now.After(cert.NotAfter) {
			level, verb = slog.LevelError, " has expired, so new connections fail; "
		}
		if cert.NotAfter.Sub(now) <= ExpiryNotice {
			r.about, r.last = k, now
			g.log.Log(context.Background(), level, what+verb+remedy, "subject", cert.Subject.CommonName,
				"ends", cert.NotAfter.UTC().Format(time.RFC3339), "left", max(0, cert.NotAfter.Sub(now)).Round(time.Second).String())
		}
	}
	warn("the node certificate", k.chain[0], "renew it, for example with `durclient certs DIR`")
	// Other nodes may depend on a CA that this one does not, until it ends.
	live := slices.DeleteFunc(slices.Clone(k.trusted), func(ca *x509.Certificate) bool { return now.After(ca.NotAfter) })
	if cas := slices.Concat(live, k.chain[1:]); len(cas) > 0 {
		warn("a CA certificate", slices.MinFunc(cas, byEnd), "renew it, for example with `durclient certs DIR`, and give it to every node and client")
	}
}

// longestLived returns the chain that ends last, since one good chain is enough.
func longestLived(chains [][]*x509.Certificate) []*x509.Certificate {
	return slices.MaxFunc(chains, func(a, b []*x509.Certificate) int { return firstEnd(a).Compare(firstEnd(b)) })
}

func firstEnd(chain []*x509.Certificate) time.Time { return slices.MinFunc(chain, byEnd).NotAfter }

func byEnd(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }
