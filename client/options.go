package client

import (
	"crypto/tls"
	"log/slog"
	"time"
)

const defaultRetryTimeout = 10 * time.Second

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

// WithAccessToken presents an access token to the nodes. It needs WithTLS.
func WithAccessToken(token string) Option { return func(o *options) { o.token = token } }

// WithLogger receives the library's warnings, in place of slog's default logger.
func WithLogger(logger *slog.Logger) Option { return func(o *options) { o.logger = logger } }
