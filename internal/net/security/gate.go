// Package security decides who may do what: TLS with certificates that reload,
// and tokens with rights.
//
// A node proves itself with a certificate for NodeName, and a client with a token.
// No token gives a node's rights.
package security

import (
	"crypto/tls"
	"errors"
	"log/slog"
)

// Rights is what a caller may do. Each level includes those below it.
type Rights uint8

// The levels, from the lowest.
const (
	None Rights = iota
	Read
	Write
	Admin
	Node
)

func (r Rights) String() string { return [...]string{"no", "read", "write", "admin", "node"}[r] }

// Config names a node's secrets. The zero value lets everyone do everything.
type Config struct {
	CertFile, KeyFile, CAFile string
	// TokensFile and Tokens each hold entries of RIGHTS:TOKEN.
	TokensFile, Tokens string
}

// Gate is a node's side of security. A nil Gate is open.
type Gate struct {
	keys     *watched[keys]
	tokens   *watched[tokenTable]
	log      *slog.Logger
	reminder reminder
}

// Check reports settings that do not go together.
func (c *Config) Check() error {
	hasTLS := c.CertFile != "" && c.KeyFile != "" && c.CAFile != ""
	switch {
	case !hasTLS && c.CertFile+c.KeyFile+c.CAFile != "":
		return errors.New("--tls-cert, --tls-key and --tls-ca go together; `durclient certs DIR` makes all three")
	case !hasTLS && c.TokensFile+c.Tokens != "":
		return errors.New("tokens need TLS, by which nodes tell each other from clients; give --tls-cert, --tls-key and --tls-ca")
	}
	return nil
}

// NewGate reads the files, and again whenever they change. If a later version is
// unusable, it is logged and the last good one stays in force.
func NewGate(c Config, log *slog.Logger) (*Gate, error) {
	if err := c.Check(); err != nil || c.CertFile == "" {
		return nil, err
	}
	g := &Gate{log: log}
	var err error
	if g.keys, err = watch(log, parseKeys, c.CertFile, c.KeyFile, c.CAFile); err != nil {
		return nil, err
	}
	parse := func(files [][]byte) (*tokenTable, error) { return parseTokens(append(files, []byte(c.Tokens))) }
	if c.TokensFile != "" {
		g.tokens, err = watch(log, parse, c.TokensFile)
	} else if c.Tokens != "" {
		g.tokens, err = watch(log, parse)
	}
	if err != nil {
		return nil, err
	}
	// Only at the start: emptying the file later withdraws every token.
	if g.NeedsToken() && len(*g.tokens.get()) == 0 {
		return nil, errors.New("there are no tokens, so no client could connect")
	}
	return g, nil
}

// Reload reads the files now, and logs again why it cannot use them.
func (g *Gate) Reload() {
	if g != nil {
		g.keys.reload()
	}
	if g.NeedsToken() {
		g.tokens.reload()
	}
}

// NeedsToken reports whether clients must present a token.
func (g *Gate) NeedsToken() bool { return g != nil && g.tokens != nil }

// Authenticate returns a token's rights, in a time that does not depend on how
// nearly right it is. Where no token is needed, anything gives Admin.
func (g *Gate) Authenticate(token string) Rights {
	if !g.NeedsToken() {
		return Admin
	}
	return g.tokens.get().rights(token)
}

// ServerTLS returns the configuration for a port that only clients use, or nil if
// there is no TLS.
func (g *Gate) ServerTLS() *tls.Config {
	return g.serverTLS(func(k *keys) *tls.Config { return k.server })
}

// NodeTLS is ServerTLS for the node's own port, where a caller may present a
// certificate; see IsNode.
func (g *Gate) NodeTLS() *tls.Config {
	return g.serverTLS(func(k *keys) *tls.Config { return k.mutual })
}

func (g *Gate) serverTLS(pick func(*keys) *tls.Config) *tls.Config {
	if g == nil {
		return nil
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS12,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return pick(g.keys.get()), nil },
	}
}

// Credentials returns what this node presents when it calls another.
func (g *Gate) Credentials() *Credentials {
	if g == nil {
		return nil
	}
	return &Credentials{tls: func() *tls.Config { return g.keys.get().caller }}
}
