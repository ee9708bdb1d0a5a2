package security

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	text, err := os.ReadFile(path)
	must(t, err)
	return text
}

// withCA returns a directory whose CA ends after left. It is a root if issuer is nil.
func withCA(t *testing.T, left time.Duration, issuer *tls.Certificate) (Dir, *tls.Certificate) {
	d := Dir(t.TempDir())
	cert, key, err := newCertificate(&x509.Certificate{
		Subject: pkix.Name{CommonName: "CA for " + left.String()}, NotAfter: time.Now().Add(left), IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}, issuer)
	must(t, errors.Join(err, os.WriteFile(d.CAFile(), cert, 0o600), os.WriteFile(d.path("ca-key.pem"), key, 0o600)))
	pair, err := tls.X509KeyPair(cert, key)
	must(t, err)
	return d, &pair
}

func issue(t *testing.T, d Dir, lifetime time.Duration, hosts ...string) Issued {
	t.Helper()
	issued, err := d.Issue(hosts, lifetime)
	must(t, err)
	return issued
}

func open(t *testing.T, d Dir) (*Gate, *strings.Builder) {
	log := new(strings.Builder)
	g, err := NewGate(d.Config(), slog.New(slog.NewTextHandler(log, nil)))
	must(t, err)
	return g, log
}

func TestWarningsComeForThirtyDaysAtABoundedRate(t *testing.T) {
	d := Dir(t.TempDir())
	issue(t, d, 40*day)
	g, log := open(t, d)
	now := time.Now()
	for _, phase := range []struct {
		left           time.Duration
		soon, hasEnded int
	}{{ExpiryNotice, 0, 0}, {day, 29, 0}, {0, 24, 0}, {-3 * time.Hour, 0, 3}} {
		for log.Reset(); g.Expiry().Sub(now) > phase.left; now = now.Add(time.Minute) {
			g.WarnOfExpiry(now)
		}
		if strings.Count(log.String(), "node certificate expires soon") != phase.soon || strings.Count(log.String(), "has expired") != phase.hasEnded {
			t.Fatalf("until %v before the end, the log has:\n%s", phase.left, log)
		}
	}
	issued := issue(t, d, 365*day)
	g.Reload()
	log.Reset()
	if g.WarnOfExpiry(now.Add(day)); log.Len() > 0 || g.Expiry().Unix() != issued.Ends.Unix() {
		t.Errorf("after a renewal the end is %v, and the log has:\n%s", g.Expiry(), log)
	}
}

func TestACAThatEndsFirstIsTheExpiry(t *testing.T) {
	_, root := withCA(t, caLifetime, nil)
	d, ca := withCA(t, 10*day, root)
	if issued := issue(t, d, 365*day); !issued.CAEnds.Equal(ca.Leaf.NotAfter) || !issued.OldCAEnds.IsZero() {
		t.Fatalf("a CA that another has issued was renewed: %+v", issued)
	}
	g, log := open(t, d)
	if g.WarnOfExpiry(time.Now()); !g.Expiry().Equal(ca.Leaf.NotAfter) || !strings.Contains(log.String(), "a CA certificate expires soon") {
		t.Errorf("the end is %v, and the log has:\n%s", g.Expiry(), log)
	}
	ended, _ := withCA(t, -time.Minute, root)
	if _, err := ended.Issue(nil, day); err == nil || !strings.Contains(err.Error(), "only its issuer") {
		t.Errorf("signing with a CA that has ended gives %v", err)
	}
}

func TestRenewalKeepsNames(t *testing.T) {
	d := Dir(t.TempDir())
	issue(t, d, day, "db.example.com", "192.0.2.1")
	ca := read(t, d.CAFile())
	issue(t, d, day)
	issue(t, d, day, "more.example.com", "db.example.com", "0::1")
	want := []string{NodeName, "localhost", "db.example.com", "more.example.com", "127.0.0.1", "::1", "192.0.2.1"}
	if got := names(parseCertificates(read(t, d.Config().CertFile))[0]); !slices.Equal(got, want) || !slices.Equal(ca, read(t, d.CAFile())) {
		t.Errorf("the names are %v, or the CA has changed", got)
	}
}

func TestARenewedCAWorksWithOldCopiesAndCertificates(t *testing.T) {
	d, _ := withCA(t, 100*day, nil)
	other, _ := withCA(t, 200*day, nil)
	must(t, os.WriteFile(d.CAFile(), append(read(t, other.CAFile()), read(t, d.CAFile())...), 0o600))
	var versions [][][]byte
	for _, lifetime := range []time.Duration{day, 365 * day} {
		if issued := issue(t, d, lifetime); issued.OldCAEnds.IsZero() != (lifetime == day) || issued.CAEnds.Before(issued.Ends) {
			t.Fatalf("for %v: %+v", lifetime, issued)
		}
		versions = append(versions, [][]byte{read(t, d.Config().CertFile), read(t, d.Config().KeyFile), read(t, d.CAFile())})
	}
	for _, node := range versions {
		for _, trust := range versions {
			k, err := parseKeys([][]byte{node[0], node[1], trust[2]})
			if must(t, err); len(k.trusted) != 2 {
				t.Errorf("the CA file has %d certificates", len(k.trusted))
			}
		}
	}
	ended, _ := withCA(t, -time.Minute, nil)
	issued := issue(t, ended, day)
	if g, _ := open(t, ended); g.Expiry().Unix() != issued.Ends.Unix() {
		t.Errorf("under a CA that had ended, the end is %v", g.Expiry())
	}
}
