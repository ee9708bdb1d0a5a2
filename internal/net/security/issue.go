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
	"time"
)

const caLifetime = 10 * 365 * 24 * time.Hour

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

// Issue makes a node certificate, valid for loopback and for hosts, in place of any
// that the directory has. It makes a CA and tokens only if there are none, and
// returns the files that it wrote.
func (d Dir) Issue(hosts []string, lifetime time.Duration) (written []string, err error) {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, err
	}
	write := func(path string, text []byte, mode fs.FileMode) {
		if err == nil {
			if err = replaceFile(path, text, mode); err == nil {
				written = append(written, path)
			}
		}
	}
	create := func(certFile, keyFile string, template *x509.Certificate, ca *tls.Certificate) {
		var cert, key []byte
		cert, key, err = newCertificate(template, ca)
		write(keyFile, key, 0o600)
		write(certFile, cert, 0o644)
	}

	files, caKey := d.Config(), d.path("ca-key.pem")
	if missing(files.CAFile) && missing(caKey) {
		create(files.CAFile, caKey, &x509.Certificate{
			Subject: pkix.Name{CommonName: "RAM-DUR CA " + rand.Text()[:8]}, NotAfter: time.Now().Add(caLifetime),
			IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign,
		}, nil)
	}
	if err != nil {
		return written, err
	}
	ca, err := tls.LoadX509KeyPair(files.CAFile, caKey)
	if err != nil {
		return written, fmt.Errorf("cannot sign with the CA in %s: %w", d, err)
	}
	create(files.CertFile, files.KeyFile, nodeTemplate(hosts, lifetime), &ca)

	if missing(files.TokensFile) {
		table := []byte("# One RIGHTS:TOKEN to a line. Nodes notice a change within seconds.\n")
		for rights := Read; rights <= Admin; rights++ {
			token := rand.Text()
			table = fmt.Appendf(table, "%v:%s\n", rights, token)
			write(d.TokenFile(rights), []byte(token+"\n"), 0o600)
		}
		write(files.TokensFile, table, 0o600)
	}
	return written, err
}

func nodeTemplate(hosts []string, lifetime time.Duration) *x509.Certificate {
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: NodeName}, NotAfter: time.Now().Add(lifetime),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth},
	}
	for _, host := range append([]string{NodeName, "localhost", "127.0.0.1", "::1"}, hosts...) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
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
