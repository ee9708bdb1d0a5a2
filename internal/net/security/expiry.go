package security

import (
	"crypto/x509"
	"slices"
	"time"
)

// Expiry returns when other nodes and clients stop accepting this node: the end of
// its certificate, or of a CA above it if that comes first. It is zero without TLS.
func (g *Gate) Expiry() time.Time {
	if g == nil {
		return time.Time{}
	}
	return g.keys.get().first.NotAfter
}

// firstToEnd returns the certificate that ends first in the chain that lasts longest,
// since one good chain is enough.
func firstToEnd(chains [][]*x509.Certificate) *x509.Certificate {
	firsts := make([]*x509.Certificate, len(chains))
	for i, chain := range chains {
		firsts[i] = slices.MinFunc(chain, byEnd)
	}
	return slices.MaxFunc(firsts, byEnd)
}

func byEnd(a, b *x509.Certificate) int { return a.NotAfter.Compare(b.NotAfter) }
