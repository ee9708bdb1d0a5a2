// Package environ finds the RAMDUR_ variables that nothing reads. A misspelt one would
// otherwise leave its setting at the default in silence.
package environ

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
)

const (
	prefix = "RAMDUR_"
	// maxNameBytes bounds what is compared and reported.
	maxNameBytes = 128
)

// The lists cover the whole product, since one environment often serves several of its commands.
var (
	// settings are read by the commands.
	settings = strings.Fields(
		// Both servers.
		"NAME LISTEN ADVERTISE JOIN REDIS_LISTEN HTTP_LISTEN TLS_CERT TLS_KEY TLS_CA TOKENS TOKENS_FILE INSECURE LOG_LEVEL LOG_FORMAT PROFILE_DIR " +
			// coreserver, vnode and durclient.
			"DATA_DIR LOG_RETAIN OWNER_GRACE HISTORY WINDOW PARTITIONS SPLIT " +
			"CACHE_ONLY MAX_MEMORY " +
			"ADDR TOKEN TOKEN_FILE")
	// tooling is read by the scripts, the Compose file and the tests. No command would heed
	// one of these, so they are never suggested.
	tooling = strings.Fields(
		"DIR BASE_PORT BIN DIST " +
			"IMAGE PORT REDIS_PORT HTTP_PORT CORE1_FLAGS " +
			"SEED HISTORIES")
)

// injected matches the entries that Kubernetes and Docker's links add for a service
// called ramdur or ramdur-something.
var injected = regexp.MustCompile(`^RAMDUR_(\w+_)?(SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT_\d+_(TCP|UDP|SCTP)\w*=|PORT=(tcp|udp|sctp)://|ENV_\w+=|NAME=/)`)

// Stray is a variable that nothing reads. Its value is left out, as that may be a secret.
type Stray struct {
	Name string
	// Nearest is the setting that was probably meant, or "" if none is much like it.
	Nearest string
}

// Variable returns the name of the variable that stands for a server's flag.
func Variable(flag string) string {
	return prefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Strays returns those among entries of NAME=VALUE, as from os.Environ, that start with
// RAMDUR_ in any case and mean nothing to any command or script.
func Strays(entries []string) (strays []Stray) {
	for _, entry := range entries {
		name, _, _ := strings.Cut(entry, "=")
		name = name[:min(len(name), maxNameBytes)]
		rest, ours := strings.CutPrefix(strings.ToUpper(name), prefix)
		if !ours || name == prefix+rest && (slices.Contains(settings, rest) || slices.Contains(tooling, rest)) || injected.MatchString(entry) {
			continue
		}
		strays = append(strays, Stray{Name: name, Nearest: nearest(rest)})
	}
	return strays
}

func nearest(name string) string {
	best := slices.MaxFunc(settings, func(a, b string) int { return cmp.Compare(likeness(name, a), likeness(name, b)) })
	if likeness(name, best) <= 0.5 {
		return ""
	}
	return prefix + best
}

// likeness is the share of a and b that is left once bytes are deleted until they are equal.
// Unlike a measure that allows replacement, it takes JOIN_ADDRS to JOIN and not to any name
// of its length.
func likeness(a, b string) float64 {
	common := make([]int, len(b)+1) // the longest subsequence shared with each prefix of b
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			above := common[j+1]
			if a[i] == b[j] {
				common[j+1] = diagonal + 1
			} else {
				common[j+1] = max(above, common[j])
			}
			diagonal = above
		}
	}
	return float64(2*common[len(b)]) / float64(len(a)+len(b))
}
