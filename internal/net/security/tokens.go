package security

import (
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"strings"
)

// Limits on a token's length.
const (
	MinTokenBytes = 16
	MaxTokenBytes = 512
)

// tokenTable holds hashes, so that every comparison is of the same length.
type tokenTable []grant

type grant struct {
	hash   [sha256.Size]byte
	rights Rights
}

// parseTokens reads entries of RIGHTS:TOKEN, between commas or on lines of their
// own. Its errors never quote the text.
func parseTokens(texts [][]byte) (*tokenTable, error) {
	var table tokenTable
	levels := map[string]Rights{"read": Read, "write": Write, "admin": Admin}
	for _, text := range texts {
		for n, line := range strings.Split(strings.TrimPrefix(string(text), "\ufeff"), "\n") {
			if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
				continue
			}
			for entry := range strings.SplitSeq(line, ",") {
				level, token, _ := strings.Cut(entry, ":")
				rights, token := levels[strings.TrimSpace(level)], strings.TrimSpace(token)
				if rights == None {
					return nil, fmt.Errorf("tokens, line %d: an entry is read:TOKEN, write:TOKEN or admin:TOKEN", n+1)
				}
				if len(token) < MinTokenBytes || len(token) > MaxTokenBytes || strings.ContainsAny(token, " \t") {
					return nil, fmt.Errorf("tokens, line %d: a token is %d to %d bytes without spaces", n+1, MinTokenBytes, MaxTokenBytes)
				}
				table = append(table, grant{sha256.Sum256([]byte(token)), rights})
			}
		}
	}
	return &table, nil
}

func (t tokenTable) rights(token string) Rights {
	hash, found := sha256.Sum256([]byte(token)), None
	for i := range t {
		found = max(found, Rights(subtle.ConstantTimeCompare(hash[:], t[i].hash[:]))*t[i].rights)
	}
	return found
}
