package security

import (
	"bytes"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"
)

// authority is a directory's CA, with the others that its CA file lists.
type authority struct {
	signer tls.Certificate
	listed []*x509.Certificate
	place  int // of the signer in listed
}

// loadAuthority finds the certificate of a key among those of a CA file.
func loadAuthority(caFile, keyFile string) (*authority, error) {
	text, textErr := ReadFile(caFile)
	key, keyErr := ReadFile(keyFile)
	if err := errors.Join(textErr, keyErr); err != nil {
		return nil, err
	}
	a, err := &authority{listed: parseCertificates(text)}, errNoCA
	for a.place = range a.listed {
		if a.signer, err = tls.X509KeyPair(encodeCertificates(a.listed[a.place]), key); err == nil {
			break
		}
	}
	return a, err
}

// renewable reports whether the CA is a root, which its own key can sign again.
func (a *authority) renewable() bool {
	return bytes.Equal(a.signer.Leaf.RawIssuer, a.signer.Leaf.RawSubject)
}

// renew moves the CA's end, and returns the new CA file. The name and key stay, so the
// old and the new file accept the same certificates, and copies can be replaced in any order.
func (a *authority) renew(end time.Time) ([]byte, error) {
	template := *a.signer.Leaf
	template.SerialNumber, template.NotAfter = nil, end
	der, err := x509.CreateCertificate(rand.Reader, &template, &template, template.PublicKey, a.signer.PrivateKey)
	if err != nil {
		return nil, err
	}
	if a.signer.Leaf, err = x509.ParseCertificate(der); err != nil {
		return nil, err
	}
	a.listed[a.place] = a.signer.Leaf
	return encodeCertificates(a.listed...), nil
}

// earlierNames returns the hosts of the certificate in a file, or none if there is no file.
func earlierNames(certFile string) ([]string, error) {
	text, err := ReadFile(certFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	certs := parseCertificates(text)
	if len(certs) == 0 {
		return nil, fmt.Errorf("%s holds no certificate, so its names cannot be kept; remove it, and give every name with --host", certFile)
	}
	return names(certs[0]), nil
}

func names(cert *x509.Certificate) []string {
	hosts := slices.Clone(cert.DNSNames)
	for _, ip := range cert.IPAddresses {
		hosts = append(hosts, ip.String())
	}
	return hosts
}
