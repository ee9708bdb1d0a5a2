package security

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"
)

const caLifetime = 10 * 365 * day

// Dir is a directory of the files that Issue makes.
type Dir string

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

// CAFile returns the file that clients need in order to trust the nodes.
func (d Dir) CAFile() string { return d.path("ca.pem") }

// TokenFile returns the file that holds the token with the given rights, alone.
func (d Dir) TokenFile(rights Rights) string { return d.path(rights.String() + ".token") }

// Config returns the configuration of a node that uses the directory.
func (d Dir) Config() Config {
	return Config{CertFile: d.path("node.pem"), KeyFile: d.path("node-key.pem"), CAFile: d.CAFile(), TokensFile: d.path("tokens")}
}

// Issued is what Issue did.
type Issued struct {
	Written []string
	// Names are the hosts that the node certificate is valid for.
	Names []string
	// Ends is the end of the node certificate, and CAEnds that of the CA.
	Ends, CAEnds time.Time
	// OldCAEnds is the end of earlier copies of the CA file, if the CA was renewed.
	OldCAEnds time.Time
}

// Issue makes a node certificate in place of any that the directory has. It is valid for
// loopback, for hosts and for the names of the earlier one. Issue makes a CA and tokens
// only if there are none, and renews a CA that would not outlast the certificate.
func (d Dir) Issue(hosts []string, lifetime time.Duration) (issued Issued, err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return issued, err
	}
	write := func(path string, text []byte, mode fs.FileMode) {
		if err == nil {
			if err = replaceFile(path, text, mode); err == nil {
				issued.Written = append(issued.Written, path)
			}
		}
	}
	create := func(certFile, keyFile string, template *x509.Certificate, ca *tls.Certificate) {
		var cert, key []byte
		cert, key, err = newCertificate(template, ca)
		write(keyFile, key, 0o600)
		write(certFile, cert, 0o644)
	}

	files, caKey, now := d.Config(), d.path("ca-key.pem"), time.Now()
	kept, err := earlierNames(files.CertFile)
	if err != nil {
		return issued, err
	}
	node, caEnd := nodeTemplate(append(kept, hosts...), now.Add(lifetime)), now.Add(max(caLifetime, lifetime+ExpiryNotice))
	if missing(files.CAFile) && missing(caKey) {
		create(files.CAFile, caKey, &x509.Certificate{
			Subject: pkix.Name{CommonName: "RAM-DUR CA " + rand.Text()[:8]}, NotAfter: caEnd,
			IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
		}, nil)
	}
	if err != nil {
		return issued, err
	}
	ca, err := loadAuthority(files.CAFile, caKey)
	if err != nil {
		return issued, fmt.Errorf("cannot sign with the CA in %s: %w", d, err)
	}
	switch end := ca.signer.Leaf.NotAfter; {
	case ca.renewable() && end.Sub(now) < max(lifetime, ExpiryNotice):
		var text []byte
		text, err = ca.renew(caEnd)
		if write(files.CAFile, text, 0o644); err != nil {
			return issued, fmt.Errorf("cannot renew the CA in %s: %w", d, err)
		}
		issued.OldCAEnds = end
	case now.After(end):
		return issued, fmt.Errorf("the CA in %s expired on %s, and only its issuer can renew it", d, end.Format(time.DateOnly))
	}
	create(files.CertFile, files.KeyFile, node, &ca.signer)
	issued.Names, issued.Ends, issued.CAEnds = names(node), node.NotAfter, ca.signer.Leaf.NotAfter

	if missing(files.TokensFile) {
		table := []byte("# One RIGHTS:TOKEN to a line. Nodes notice a change within seconds.\n")
		for rights := Read; rights <= Admin; rights++ {
			token := rand.Text()
			table = fmt.Appendf(table, "%v:%s\n", rights, token)
			write(d.TokenFile(rights), []byte(token+"\n"), 0o600)
		}
		write(files.TokensFile, table, 0o600)
	}
	return issued, err
}

func nodeTemplate(hosts []string, end time.Time) *x509.Certificate {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: NodeName}, NotAfter: end,
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range append([]string{NodeName, "localhost", "127.0.0.1", "::1"}, hosts...) {
		switch ip := net.ParseIP(host); {
		case ip != nil && !slices.ContainsFunc(template.IPAddresses, ip.Equal):
			template.IPAddresses = append(template.IPAddresses, ip)
		case ip == nil && !slices.Contains(template.DNSNames, host):
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return template
}

// newCertificate makes a key and a certificate that ca signs, or if that is nil, the key itself.
func newCertificate(template *x509.Certificate, ca *tls.Certificate) (certPEM, keyPEM []byte, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	template.NotBefore = time.Now().Add(-time.Hour) // for machines whose clocks are behind
	parent, signer := template, crypto.PrivateKey(key)
	if ca != nil {
		parent, signer = ca.Leaf, ca.PrivateKey
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	if err != nil {
		return nil, nil, err
	}
	secret, err := x509.MarshalPKCS8PrivateKey(key)
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: secret}), err
}

func missing(path string) bool {
	_, err := os.Lstat(path)
	return errors.Is(err, fs.ErrNotExist)
}

// replaceFile never lets a node that reloads see half a file.
func replaceFile(path string, text []byte, mode fs.FileMode) error {
	f, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	_, err = f.Write(text)
	if err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return nil
}
