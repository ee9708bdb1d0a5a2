package client

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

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
	raw := binary.BigEndian.AppendUint64(append([]byte{tokenFormat}, s.self.Cluster[:]...), s.seen.Load())
	return Token(base64.RawURLEncoding.EncodeToString(raw))
}

// After makes the transaction see everything up to token. An empty token asks
// for nothing.
func After(token Token) TxOption {
	return func(o *txOptions) error {
		if token == "" {
			return nil
		}
		origin, version, err := token.parse()
		if err != nil {
			return err
		}
		if origin != o.cluster {
			return fmt.Errorf("%w: the token is of cluster %v, and this is %v", ErrClusterChanged, origin, o.cluster)
		}
		o.after = max(o.after, version)
		return nil
	}
}

func (t Token) parse() (origin cluster.ID, version kv.Version, err error) {
	if len(t) == base64.RawURLEncoding.EncodedLen(tokenBytes) {
		if raw, err := base64.RawURLEncoding.Strict().DecodeString(string(t)); err == nil && len(raw) == tokenBytes && raw[0] == tokenFormat {
			return cluster.ID(raw[1:]), kv.Version(binary.BigEndian.Uint64(raw[1+len(origin):])), nil
		}
	}
	return origin, 0, fmt.Errorf("%w: %.64q is not a token that DB.Token returned", ErrInvalid, string(t))
}
