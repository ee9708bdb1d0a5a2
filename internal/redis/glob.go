package redis

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// glob is a pattern with *, ?, [classes] and backslashes, over bytes.
type glob []byte

// keys returns a range that has every match.
func (g glob) keys() kv.Range {
	prefix := g
	if i := bytes.IndexAny(g, `*?[\`); i >= 0 {
		prefix = g[:i]
	}
	end := bytes.Clone(prefix)
	for len(end) > 0 && end[len(end)-1] == 0xff {
		end = end[:len(end)-1]
	}
	if len(end) > 0 {
		end[len(end)-1]++
	}
	return kv.Range{Start: prefix, End: end}
}

// matches goes back only to the last star, so it takes at most the product of the lengths.
func (g glob) matches(text []byte) bool {
	var afterStar glob
	var retry []byte
	for starred := false; len(text) > 0; {
		if len(g) > 0 && g[0] == '*' {
			g = g[1:]
			starred, afterStar, retry = true, g, text
		} else if rest, ok := g.takes(text[0]); ok {
			g, text = rest, text[1:]
		} else if starred {
			retry = retry[1:]
			g, text = afterStar, retry
		} else {
			return false
		}
	}
	return len(bytes.TrimLeft(g, "*")) == 0
}

// takes reports whether the first element matches b, and returns the others.
func (g glob) takes(b byte) (rest glob, ok bool) {
	switch {
	case len(g) == 0:
		return nil, false
	case g[0] == '\\' && len(g) > 1:
		return g[2:], g[1] == b
	case g[0] != '[':
		return g[1:], g[0] == '?' || g[0] == b
	}
	g, negated := bytes.CutPrefix(g[1:], []byte("^"))
	for len(g) > 0 && g[0] != ']' {
		switch {
		case g[0] == '\\' && len(g) > 1:
			g, ok = g[2:], ok || g[1] == b
		case len(g) > 2 && g[1] == '-':
			g, ok = g[3:], ok || min(g[0], g[2]) <= b && b <= max(g[0], g[2])
		default:
			g, ok = g[1:], ok || g[0] == b
		}
	}
	return g[min(1, len(g)):], ok != negated
}
