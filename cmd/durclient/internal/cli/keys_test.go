package cli

import (
	"strings"
	"testing"

	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
	"github.com/ramdur/ramdur/internal/data/kv"
)

func TestGetPutDel(t *testing.T) {
	t.Parallel()
	c, u := start(t, 1, 2)
	u.run("get", "a").fails(exitNo, `key not found: "a"`)
	u.run("put", "a", "hello world", "--direct", "--addr", c.Addr("vnode1")).prints("")
	u.run("get", "a", "--direct", "--addr", c.Addr("vnode2")).prints("hello world\n")
	u.run("get", "a", "--raw", "--addr", closedAddr(t)+", "+c.Addr("core1")).prints("hello world")
	u.run("get", "a", "--json").prints(`{"key":"a","value":"hello world","found":true,"version":1}` + "\n")

	u.run("put", "empty", "", "--json").prints(`{"version":2,"results":[]}` + "\n")
	u.run("get", "empty").prints("\n")
	u.run("get", "empty", "--json").mentions(`"value":""`)
	u.run("put", "--", "-k", "--json").prints("")
	u.run("get", "--", "-k").prints("--json\n")

	largest := strings.Repeat("\x00\n", kv.MaxValueBytes/2)
	u.pipe(largest, "put", "big", "-").prints("")
	u.run("get", "big", "--raw").prints(largest)

	u.run("del", "a", "empty", "never there").prints("")
	u.run("get", "a", "--json").fails(exitNo)
	u.run("get", "empty").fails(exitNo)
}

func TestIncr(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	u.run("incr", "n").prints("1\n")
	u.run("incr", "n", "-5").prints("-4\n")
	u.run("incr", "--addr", u.addr, "n", "-6", "--direct").prints("-10\n")
	u.run("incr", "n", "--", "-1").prints("-11\n")
	u.run("--json", "incr", "n", "-1").exits(exitDone).mentions(`"value":"-12"`)

	u.run("put", "n", "-9223372036854775808").prints("")
	u.run("incr", "n", "-1").fails(exitUsage, "overflows")
	u.run("incr", "n", "0").prints("-9223372036854775808\n")
	u.run("put", "n", "9223372036854775807").prints("")
	u.run("incr", "n").fails(exitUsage, "overflows")
	u.run("put", "n", "ten").prints("")
	u.run("incr", "n").fails(exitUsage, `holds "ten"`)
	u.run("get", "n").prints("ten\n")
}

func TestBinarySurvives(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 0)
	for _, text := range []string{"\xff\x00\xfe", "\x1b[2J\u009b\x7f\u202e\U000e0001", "tab\tline\n", "(not found)", `"quoted"`, " padded "} {
		u.pipe(text, "put", text, "-").prints("")
		u.run("get", text, "--raw").prints(text)

		asJSON := u.run("get", text, "--json")
		pair := decode[pairJSON](asJSON)
		key, value := string(pair.KeyBase64), string(pair.ValueBase64)
		if pair.Key != nil {
			key, value = *pair.Key, *pair.Value
		}
		if key != text || value != text || !script.Printable(strings.TrimSuffix(asJSON.stdout, "\n")) {
			t.Errorf("%q comes back as %q", text, asJSON.stdout)
		}

		shown := strings.TrimSuffix(u.pipe("get "+script.Quote(text), "txn").stdout, "\n")
		if words, err := script.Split(shown); err != nil || len(words) != 1 || words[0] != text || !script.Printable(shown) {
			t.Errorf("txn shows %q as %q", text, shown)
		}
	}
}

func TestTerminalGetsNoControlBytes(t *testing.T) {
	for value, want := range map[string]string{"two\nlines\té": "two\nlines\té\n", "\x1b[2J": `"\x1b[2J"` + "\n", "a\rb": `"a\rb"` + "\n", "\xff": `"\xff"` + "\n"} {
		var shown strings.Builder
		a := &app{out: &output{w: &shown, terminal: true}}
		if a.printValue(outcome{results: []script.Result{{Key: "k", Value: []byte(value)}}}); shown.String() != want {
			t.Errorf("%q is shown as %q, want %q", value, shown.String(), want)
		}
	}
	var table strings.Builder
	(&output{w: &table}).printTable([][]string{{"A", "B"}, {"x\ty\xff", ""}})
	if want := "A           B\n" + `"x\ty\xff"  -` + "\n"; table.String() != want {
		t.Errorf("table %q, want %q", table.String(), want)
	}
}
