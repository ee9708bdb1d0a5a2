package client

import (
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"log/slog"
	"time"

	"github.com/ramdur/ramdur/internal/cluster"
	"github.com/ramdur/ramdur/internal/kv"
)

const (
	defaultRetryTimeout = 10 * time.Second
	defaultMaxStale     = 5 * time.Second
)

type options struct {
	direct       bool
	retryTimeout time.Duration
	tls          *tls.Config
	token        string
	logger       *slog.Logger

	cached        bool
	cacheBytes    int64
	cachePrefixes []string
}

// Option configures a DB.
type Option func(*options)

// WithDirect pins the DB to the addresses given to Dial. It uses no other node.
func WithDirect() Option { return func(o *options) { o.direct = true } }

// WithRetryTimeout sets how long a request keeps trying, from its first failure,
// while the cluster is unavailable or overloaded. The default is 10 seconds.
func WithRetryTimeout(d time.Duration) Option { return func(o *options) { o.retryTimeout = d } }

// WithTLS encrypts the connections; nil does not. Unless config has a ServerName,
// a node is trusted if its certificate is a node's under one of the RootCAs, whatever
// its address.
func WithTLS(config *tls.Config) Option { return func(o *options) { o.tls = config } }

// WithToken presents an access token to the nodes. It needs WithTLS.
func WithToken(token string) Option { return func(o *options) { o.token = token } }

// WithLogger receives the library's warnings, in place of slog's default logger.
func WithLogger(logger *slog.Logger) Option { return func(o *options) { o.logger = logger } }

// TxOption configures a transaction. Given several, it satisfies them all.
type TxOption func(*Tx) error

// Strict makes the transaction see every commit that was acknowledged, to anyone,
// before it began. That costs a round trip to a majority of the cores.
func Strict() TxOption { return MaxStale(0) }

// MaxStale makes the transaction see every commit that was acknowledged more than
// d before it began, in place of the default of 5 seconds. With a long d, reads go
// on while the cores have no majority.
func MaxStale(d time.Duration) TxOption {
	return func(tx *Tx) error {
		if d < 0 {
			return fmt.Errorf("MaxStale(%v): the bound must not be negative", d)
		}
		if !tx.bounded || d < tx.maxStale {
			tx.maxStale, tx.bounded = d, true
		}
		return nil
	}
}

// NoSession frees a read-only transaction from having to see what its DB has written
// and read. Where one DB serves many users, that lets [MaxStale] reuse what the near
// cache holds; [After] can then give each user a session of their own.
func NoSession() TxOption {
	return func(tx *Tx) error {
		tx.noSession = true
		return nil
	}
}

// ReadOnly makes a transaction from Begin refuse writes. It may then read any
// number of keys.
func ReadOnly() TxOption {
	return func(tx *Tx) error {
		tx.readOnly = true
		return nil
	}
}

// Token is a point in a cluster's history. It is short, URL-safe text, so it can
// carry a session from one process to another, in a cookie for instance.
type Token string

const (
	tokenFormat = 1
	tokenBytes  = 1 + len(cluster.ID{}) + 8
)

// Token returns the point up to which this DB has written or read.
func (db *DB) Token() Token {
	s := db.session.Load()
	raw := binary.BigEndian.AppendUint64(append([]byte{tokenFormat}, s.cluster[:]...), s.seen.Load())
	return Token(base64.RawURLEncoding.EncodeToString(raw))
}

// After makes the transaction see everything up to token. An empty token asks
// for nothing.
func After(token Token) TxOption {
	return func(tx *Tx) error {
		if token == "" {
			return nil
		}
		origin, version, err := token.parse()
		if err != nil {
			return err
		}
		if origin != tx.session.cluster {
			return fmt.Errorf("%w: the token is of cluster %v, and this is %v", ErrClusterChanged, origin, tx.session.cluster)
		}
		tx.after = max(tx.after, version)
		return nil
	}
}

func (t Token) parse() (origin cluster.ID, version kv.Version, err error) {
	if len(t) == base64.RawURLEncoding.EncodedLen(tokenBytes) {
		if raw, err := base64.RawURLEncoding.Strict().DecodeString(string(t)); err == nil && len(raw) == tokenBytes && raw[0] == tokenFormat {
			return cluster.ID(raw[1:]), kv.Version(binary.BigEndian.Uint64(raw[1+len(origin):])), nil
		}
	}
	return origin, 0, fmt.Errorf("%.64q is not a token that DB.Token returned", string(t))
}
