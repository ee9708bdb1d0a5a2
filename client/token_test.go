package client

import (
	"strings"
	"testing"
	"unicode"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

func tokenOf(origin cluster.ID, version kv.Version) Token {
	s := &session{self: wire.Hello{Cluster: origin}}
	raise(&s.seen, version)
	db := new(DB)
	db.session.Store(s)
	return db.Token()
}

// Tokens are kept in cookies, so those of earlier releases must stay readable.
func TestTokenFormatIsFixed(t *testing.T) {
	const token = "AQEAAAAAAAAAAAAAAAAAAP8AAAAAAAABAg"
	origin := cluster.ID{0: 1, 15: 0xff}
	if got := tokenOf(origin, 0x102); got != token {
		t.Errorf("the token is %s", got)
	}
	if gotOrigin, version, err := Token(token).parse(); gotOrigin != origin || version != 0x102 || err != nil {
		t.Errorf("the token reads as %v, %d, %v", gotOrigin, version, err)
	}
}

func FuzzToken(f *testing.F) {
	good := string(tokenOf(cluster.ID{1, 2, 3}, 1<<40))
	for _, seed := range []string{good, "", good[1:], good + "=", good[:33] + "B", good[:32] + "\r\n", "\x1b[2J" + good[4:], strings.Repeat(good, 100)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		origin, version, err := Token(text).parse()
		if err != nil {
			if message := err.Error(); len(message) > 1024 || strings.ContainsFunc(message, unicode.IsControl) {
				t.Errorf("the error is not fit for a log: %q", message)
			}
		} else if again := tokenOf(origin, version); string(again) != text {
			t.Errorf("%q is taken for %q", text, again)
		}
	})
}
