package security

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
)

// NodeName is the DNS name that marks a certificate as a node's. Callers check it
// in place of the host that they dialled, so nodes can come and go at any address.
const NodeName = "node.ramdur.internal"

var errNoCA = errors.New("the CA file holds no certificate in PEM form")

// Credentials are a caller's side of security. A nil value is no TLS and no token.
type Credentials struct {
	tls   func() *tls.Config
	token string
}

// NewCredentials returns a client's credentials. A nil config is no TLS.
func NewCredentials(config *tls.Config, token string) *Credentials {
	if config != nil && config.ServerName == "" {
		config = config.Clone()
		config.ServerName = NodeName
		if config.VerifyConnection == nil {
			config.VerifyConnection = requireNode
		}
	}
	return &Credentials{tls: func() *tls.Config { return config }, token: token}
}

// TLS returns the configuration to dial with, or nil.
func (c *Credentials) TLS() *tls.Config {
	if c == nil {
		return nil
	}
	return c.tls()
}

// Token returns the token to present, or "".
func (c *Credentials) Token() string {
	if c == nil {
		return ""
	}
	return c.token
}

// Trusting returns a client's configuration that trusts only the CAs in a file.
func Trusting(caFile string) (*tls.Config, error) {
	text, err := ReadFile(caFile)
	if err != nil {
		return nil, err
	}
	roots, err := parseRoots(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", caFile, err)
	}
	return &tls.Config{MinVersion: tls.VersionTLS13, RootCAs: roots}, nil
}

// IsNode reports whether the caller on a connection under NodeTLS is a node.
func IsNode(state *tls.ConnectionState) bool {
	return len(state.VerifiedChains) > 0 && namesNode(state.VerifiedChains[0][0])
}

func requireNode(state tls.ConnectionState) error {
	if !namesNode(state.PeerCertificates[0]) {
		return &tls.CertificateVerificationError{Err: fmt.Errorf("it lacks the DNS name %s", NodeName)}
	}
	return nil
}

// namesNode takes no wildcard for NodeName.
func namesNode(cert *x509.Certificate) bool { return slices.Contains(cert.DNSNames, NodeName) }

func parseRoots(text []byte) (*x509.CertPool, error) {
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, errNoCA
	}
	return roots, nil
}

// parseCertificates passes over whatever else the text holds, as a pool of roots does.
func parseCertificates(text []byte) (certs []*x509.Certificate) {
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if cert, err := x509.ParseCertificate(block.Bytes); err == nil && block.Type == "CERTIFICATE" {
			certs = append(certs, cert)
		}
	}
	return certs
}

func encodeCertificates(certs ...*x509.Certificate) (text []byte) {
	for _, cert := range certs {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Raw})...)
	}
	return text
}

// keys is a node's certificate and the CAs that it trusts, for each use.
type keys struct {
	server, mutual, caller *tls.Config

	// chain runs from the node's certificate to its root, and trusted is the CA file.
	chain, trusted []*x509.Certificate
}

// parseKeys takes the certificate, its key and the CAs. It refuses what the other
// nodes would, so that a mistake shows here and not as a split cluster.
func parseKeys(files [][]byte) (*keys, error) {
	pair, err := tls.X509KeyPair(files[0], files[1])
	if err != nil {
		return nil, err
	}
	roots, err := parseRoots(files[2])
	if err != nil {
		return nil, err
	}
	if !namesNode(pair.Leaf) {
		return nil, fmt.Errorf("the certificate lacks the DNS name %s, which marks a node", NodeName)
	}
	chain := x509.NewCertPool()
	chain.AppendCertsFromPEM(files[0])
	var chains [][]*x509.Certificate
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		if chains, err = pair.Leaf.Verify(x509.VerifyOptions{Roots: roots, Intermediates: chain, KeyUsages: []x509.ExtKeyUsage{usage}}); err != nil {
			return nil, fmt.Errorf("the certificate must be valid for a server and for a client, under the CA: %w", err)
		}
	}
	own := []tls.Certificate{pair}
	return &keys{
		chain: longestLived(chains), trusted: parseCertificates(files[2]),
		server: &tls.Config{MinVersion: tls.VersionTLS12, Certificates: own},
		mutual: &tls.Config{
			MinVersion: tls.VersionTLS13, Certificates: own, ClientAuth: tls.VerifyClientCertIfGiven, ClientCAs: roots, SessionTicketsDisabled: true,
		},
		caller: &tls.Config{MinVersion: tls.VersionTLS13, Certificates: own, RootCAs: roots, ServerName: NodeName, VerifyConnection: requireNode},
	}, nil
}
