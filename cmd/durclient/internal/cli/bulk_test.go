package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestExportAndImportRoundTrip(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 1)
	u.pipe(`put "\xff" "\x00"`+"\n"+`put crlf "a\r\n\"b\""`+"\nput empty ''\nput n 007 --ttl 1h\nput sum =1+1", "txn").prints("")
	want := u.run("scan", "--json").stdout
	for _, c := range []struct{ args, starts string }{
		{"rows.csv", "key,value,expires_at,key_base64,value_base64\ncrlf,"},
		{"rows.jsonl", `{"key":"crlf"`},
		{"rows.csv --format jsonl", `{"key":"crlf"`},
		{"rows --spreadsheet", "\ufeff\"'key\","},
	} {
		args := strings.Fields(c.args)
		args[0] = filepath.Join(t.TempDir(), args[0])
		u.run(append([]string{"export"}, args...)...).exits(exitDone, "exporting").mentions("exported 5 rows at version ")
		if file, err := os.ReadFile(args[0]); err != nil || !strings.HasPrefix(string(file), c.starts) {
			t.Errorf("export %s wrote %q, error %v", c.args, file, err)
		}
		u.run("del", "--all").exits(exitDone)
		u.run("import", args[0]).exits(exitDone, "importing").mentions("imported 5 rows\n")
		if got := u.run("scan", "--json").stdout; got != want {
			t.Errorf("export %s came back as\n%s\nwant\n%s", c.args, got, want)
		}
	}

	if got := u.run("export", "--prefix", "s", "--json").exits(exitDone, "exported 1 row at"); got.stdout != `{"key":"sum","value":"=1+1"}`+"\n" {
		t.Errorf("export --json prints %q", got.stdout)
	}
	u.run("export", filepath.Join(t.TempDir(), "a.csv"), "--json").exits(exitDone).mentions(`a.csv","version":`, `"rows":5}`)
	u.pipe(want, "import", "-", "--json").exits(exitDone).mentions(`{"format":"jsonl","rows":5,"imported":5,"expired":0,"version":`)
}

func TestImportChecksEverythingFirst(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	u.pipe(numberedRows("k", 5000)+"bad\n", "import", "-").fails(exitUsage, "nothing was imported", "line 5002:")
	u.pipe("key,value\na,1\n", "import", "-", "--dry-run", "--addr", closedAddr(t)).prints("checked 1 row; nothing was written\n")
	u.pipe("key,value\na,1\n", "import", "-", "--addr", closedAddr(t)).fails(exitFailed, "Nothing is listening")
	u.run("import", filepath.Join(t.TempDir(), "none.csv")).fails(exitUsage, "none.csv")
	u.run("import", t.TempDir()).fails(exitUsage, "directory")
	u.run("import", "-", "--time-zone", "Mars").fails(exitUsage, "--time-zone")
	u.run("scan").exits(exitDone, "0 keys at version 0")

	u.pipe("Report\nid:x:name:until\na: 1 : caf\xe9 :2099-01-01 01:00\n", "import", "-", "--skip-lines", "2", "--delimiter", ":", "--columns", "key,value").
		fails(exitUsage, "line 3:", "--encoding")
	u.pipe("Report\na;1; caf\xe9 ;2099-01-01 01:00\n", "import", "-", "--skip-lines", "1", "--columns", "key,-,value,expires_at",
		"--encoding", "windows-1252", "--spaces", "trim", "--time-zone", "Europe/Zurich").exits(exitDone)
	u.run("scan", "--json").mentions(`{"key":"a","value":"café","expires_at":"2099-01-01T00:00:00Z"}`)
	u.pipe("Report\nkey,value,note,expires_at\na,1,x,2001-01-01T00:00:00Z\n", "import", "-").
		exits(exitDone, "1 line above the header", `columns ["note"]`).mentions("1 had expired")
	u.run("get", "a").fails(exitNo)
}

func TestInterruptedImportSaysHowFar(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	file := numberedRows("k", 20_000)
	u.interruptedAt("checking", file, "import", "-").fails(exitFailed, "nothing was imported", "interrupted")
	u.interruptedAt("importing", file, "import", "-").fails(exitUnknown, " of 20000 rows, through line ", "interrupted", "safe to run")
	u.pipe(file, "import", "-").exits(exitDone)
	u.run("scan").exits(exitDone, "20000 keys")
}

func TestFailedExportLeavesTheOldFile(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	dir := t.TempDir()
	name := filepath.Join(dir, "rows.csv")
	testcluster.Must(t, os.WriteFile(name, []byte("old"), 0o600))
	u.pipe(numberedRows("k", 20_000), "import", "-").exits(exitDone)

	u.interruptedAt("exporting", "", "export", name).fails(exitFailed, "interrupted")
	u.interruptedAt("exporting", "", "export").exits(exitFailed, "incomplete")
	u.run("export", name, "--addr", closedAddr(t)).fails(exitFailed)
	u.run("export", name, "--spreadsheet", "--format", "jsonl").fails(exitUsage, "applies to CSV")
	u.run("export", "--format", "xml").fails(exitUsage, "csv and jsonl")
	u.run("export", "--format", "csv", "--json").fails(exitUsage, "exclude each other")
	u.run("export", dir).fails(exitUsage, "not a regular file")
	entries, err := os.ReadDir(dir)
	testcluster.Must(t, err)
	if file, err := os.ReadFile(name); err != nil || string(file) != "old" || len(entries) != 1 {
		t.Errorf("the file is now %.40q, among %v; error %v", file, entries, err)
	}
}
