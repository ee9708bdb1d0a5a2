//go:build release

package release

import "strings"

// scenarios run in order against a core and a vnode, in a directory with the files of
// scenarioFiles. Each is a shell's line in small: variables, a command, and < or > last.
// > gives the command an output that it cannot write. Nothing listens at $CLOSED.
var scenarios = []struct {
	exitCode int
	lines    []string
}{
	{0, []string{
		"durclient status --json",
		"durclient status --wait core1,vnode1",
		"durclient ready",
		"durclient verify --json",
		"durclient member list --json",
		"durclient put text hello --json",
		"durclient put lease held --ttl 1h",
		"durclient get text --json",
		"durclient incr count --json",
		"durclient ttl lease --json",
		"durclient scan lease --json",
		"durclient txn --json < reads",
		"durclient txn --json < bytes",
		"durclient scan bytes --json",
		"durclient del --prefix bytes --json",
		"durclient watch bytes --from 1 --count 2 --json",
		"durclient export rows.jsonl --json",
		"durclient import rows.jsonl --json",
		"durclient backup good.bak --json",
		"durclient restore good.bak --data-dir restored --split g --split p --json",
		"durclient bench --prefix bench/ --keys 10 --clients 1 --warmup 0 --duration 100ms --json",
		"durclient member add core2 $CLOSED --json",
		"durclient member remove core2 --json",
		"durclient del missing",
		"durclient --addr $CLOSED,$CORE get text",
		"durclient certs certs",
		"durclient --version",
		"coreserver --version",
		"vnode --version",
		"cluster.sh help",
		"cluster.sh down",
	}},
	{1, []string{
		"durclient get missing",
		"durclient ttl missing",
		"durclient expire missing 1h",
		"durclient persist missing",
		"durclient txn < expects",
		"durclient shell < expects",
		"durclient --addr $CLOSED ready",
		"coreserver --data-dir garbage --listen 127.0.0.1:0",
		"coreserver --data-dir unused --listen $CORE",
		"vnode --join $CORE --listen $CORE",
		"cluster.sh status --json",
		"cluster.sh addr core1 redis",
		"cluster.sh addr core1 http",
		"RAMDUR_DIR=. cluster.sh up --cores 1 --vnodes 0 --secure", // the directory is not the script's
	}},
	{2, []string{
		"durclient nonsense",
		"durclient get",
		"durclient get text --nonsense",
		"durclient incr text",
		"durclient incr count 9223372036854775807",
		"durclient put large - < large",
		"durclient put text hello --ttl nonsense",
		"durclient txn < garbage",
		"durclient import missing.csv",
		"durclient restore garbage --data-dir unrestored",
		"durclient restore good.bak --data-dir restored",
		"durclient member remove core1",
		"RAMDUR_ADDR=nonsense durclient certs unmade",
		"RAMDUR_TLS_CA=missing durclient get text",
		"RAMDUR_TOKEN_FILE=missing durclient get text",
		"coreserver --listen 127.0.0.1:0",
		"coreserver --nonsense",
		"vnode",
		"vnode --join $CORE --max-memory 1MiB",
		"cluster.sh",
		"cluster.sh nonsense",
		"RAMDUR_DIR=. RAMDUR_BASE_PORT=nonsense cluster.sh up",
	}},
	{3, []string{
		"durclient --addr $CLOSED --timeout 100ms put text hello",
		"durclient --addr $CLOSED --timeout 100ms status",
		"RAMDUR_TOKEN=without-tls durclient get text",
		"durclient get text >",
	}},
	{4, []string{
		"durclient incr count >",
	}},
}

var scenarioFiles = map[string]string{
	"reads":   "get text\n",
	"bytes":   `put "bytes\xff" "\xff"` + "\n",
	"expects": "expect text other\n",
	"garbage": "neither a script nor a backup\n",
	"large":   strings.Repeat("x", 17<<20),
}
