package main

import (
	"os"
	"strings"
	"testing"
)

func TestCheckExitCodesAndStreams(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"stale.json": `[
			{"index":0,"process":0,"type":"invoke","value":[["append",1,1]]},
			{"index":1,"process":0,"type":"ok","value":[["append",1,1]]},
			{"index":2,"process":1,"type":"invoke","value":[["r",1,null]]},
			{"index":3,"process":1,"type":"ok","value":[["r",1,null]]}]`,
		"empty.json":  `[]`,
		"broken.json": `[{"index":0,`,
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for _, tc := range []struct {
		args           string
		code           int
		stdout, stderr string
	}{
		{"check --model serializable stale.json", 0, "valid under serializable: 2 ok", ""},
		{"check --model strong-session-serializable stale.json", 0, "valid under strong-session", ""},
		{"check --model ramdur stale.json", 0, "valid under ramdur", ""},
		{"check --model strict-serializable stale.json", 1, "T2 -rw-> T0", ""},
		{"check --model serializable empty.json", 2, "undecided under", "the history is empty"},
		{"check --model serializable broken.json", 2, "", "broken.json: operation 1"},
		{"check --model serializable absent.json", 2, "", "absent.json"},
		{"check --model serializable", 2, "", "want one history file"},
		{"check --model eventual stale.json", 2, "", "choose one of serializable"},
		{"check stale.json", 2, "", "--model is required"},
		{"check --fast", 2, "", "see 'jepsen check --help'"},
		{"chekc", 2, "", "unknown command"},
		{"", 2, "", "no command given"},
		{"check --help", 0, "Exit status", ""},
	} {
		var stdout, stderr strings.Builder
		code := execute(strings.Fields(tc.args), &stdout, &stderr)
		if code != tc.code || !shows(stdout.String(), tc.stdout) || !shows(stderr.String(), tc.stderr) {
			t.Errorf("got exit %d, stdout %q, stderr %q; want %+v", code, &stdout, &stderr, tc)
		}
	}
}

// shows takes an empty want to mean that the stream stays silent.
func shows(stream, want string) bool {
	return strings.Contains(stream, want) && (want != "" || stream == "")
}
