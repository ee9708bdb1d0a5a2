package bulk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var must = testcluster.Must

func checked(t *testing.T, in io.Reader) *File {
	t.Helper()
	f, err := Check(t.Context(), in, CheckOptions{})
	must(t, err)
	t.Cleanup(func() { must(t, f.Close()) })
	return f
}

// contents describes every key.
func contents(t *testing.T, db *client.DB) map[string]string {
	t.Helper()
	found := map[string]string{}
	must(t, db.View(testcluster.Context(t), func(tx *client.Tx) error {
		for item, err := range tx.Scan(client.Range{}) {
			if err != nil {
				return err
			}
			found[item.Key] = row{value: item.Value, deadline: item.Deadline}.String()
		}
		return nil
	}, client.Strict()))
	return found
}

func numbered(rows int) string {
	var file strings.Builder
	file.WriteString("key,value\n")
	for i := range rows {
		fmt.Fprintf(&file, "k%06d,%d\n", i, i)
	}
	return file.String()
}

func TestExportThenImportCopiesACluster(t *testing.T) {
	ctx := testcluster.Context(t)
	from, to := testcluster.Start(t, local.Config{Cores: 1}), testcluster.Start(t, local.Config{Cores: 1})
	source, target := from.Dial(), to.Dial()
	must(t, source.Update(ctx, func(tx *client.Tx) error {
		err := tx.Put("empty", nil, client.TTL(time.Hour))
		for _, piece := range awkwardPieces {
			err = errors.Join(err, tx.Put(piece, []byte(piece+"x"+piece)))
		}
		return err
	}))
	want := contents(t, source)
	for _, e := range encoders {
		var file bytes.Buffer
		summary, err := Export(ctx, from.Admin(), &file, ExportOptions{Format: e.format, Spreadsheet: e.spreadsheet, Source: admin.BackupOptions{Patience: testcluster.Patience}})
		must(t, err)
		result, err := checked(t, &file).Import(ctx, target, nil)
		must(t, err)
		if got := contents(t, target); !maps.Equal(got, want) || int(summary.Keys) != len(want) || int(result.Rows) != len(want) {
			t.Fatalf("%+v: exported %+v, imported %+v\ngot  %q\nwant %q", e, summary, result, got, want)
		}
		for key := range want {
			must(t, target.Delete(ctx, key))
		}
	}
}

func TestExportIsOneSnapshot(t *testing.T) {
	ctx, c := testcluster.Context(t), testcluster.Start(t, local.Config{Cores: 1})
	db := c.Dial()
	_, err := checked(t, strings.NewReader(numbered(10_000))).Import(ctx, db, nil)
	must(t, err)
	var file strings.Builder
	_, err = Export(ctx, c.Admin(), &file, ExportOptions{
		Source:   admin.BackupOptions{Patience: testcluster.Patience},
		Progress: func(int64) { must(t, db.Put(ctx, "k009999", []byte("later"))) },
	})
	if must(t, err); !strings.HasSuffix(file.String(), "\nk009999,9999,,,\n") {
		t.Errorf("the export ends with %q", file.String()[file.Len()-40:])
	}
}

// Each large batch is followed by a small one that rewrites its last key, and
// would overtake it.
func TestLastRowWins(t *testing.T) {
	db := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 2}).Dial()
	for round := range 5 {
		file := numbered(batchRows-1) + "twice," + strings.Repeat("x", 1<<20) + fmt.Sprintf("\ntwice,first\ntwice,%d\n", round)
		_, err := checked(t, strings.NewReader(file)).Import(testcluster.Context(t), db, nil)
		must(t, err)
		if got, err := db.Get(testcluster.Context(t), "twice", client.Strict()); err != nil || string(got) != fmt.Sprint(round) {
			t.Fatalf("round %d: got %.20q, error %v", round, got, err)
		}
	}
}

func TestExpiry(t *testing.T) {
	ctx, db := testcluster.Context(t), testcluster.Start(t, local.Config{Cores: 1}).Dial()
	must(t, db.Put(ctx, "stored", []byte("old")))
	must(t, db.Put(ctx, "lasting", []byte("old"), client.TTL(time.Hour)))
	const past = "2001-01-01T00:00:00Z"
	result, err := checked(t, strings.NewReader("key,value,expires_at,ttl\nstored,1,"+past+",\ntwice,1,,\ntwice,2,"+past+",\nlasting,1,,\nhour,1,,1h\n")).Import(ctx, db, nil)
	must(t, err)
	got := contents(t, db)
	if result.Rows != 5 || result.Expired != 2 || len(got) != 2 || got["lasting"] != `""="1"` || !strings.Contains(got["hour"], "until") {
		t.Errorf("imported %+v, leaving %q", result, got)
	}
}

func TestImportCutShortSaysHowFarAndCanBeRepeated(t *testing.T) {
	const rows = (flightBatches + 4) * batchRows
	for _, cause := range []string{"interrupt", "cluster down"} {
		t.Run(cause, func(t *testing.T) {
			c, f := testcluster.Start(t, local.Config{Cores: 1}), checked(t, strings.NewReader(numbered(rows)))
			ctx, interrupt := context.WithCancel(testcluster.Context(t))
			defer interrupt()
			impatient, err := client.Dial(ctx, c.Addrs(), client.WithRetryTimeout(time.Second))
			must(t, err)
			defer impatient.Close()
			result, err := f.Import(ctx, impatient, func(r Result) {
				if r.Rows == batchRows && cause == "interrupt" {
					interrupt()
				} else if r.Rows == batchRows {
					must(t, c.Kill("core1"))
				}
			})
			if err == nil || errors.Is(err, context.Canceled) != (cause == "interrupt") || result.Rows < batchRows || result.Rows == rows || int64(result.Line) != result.Rows+1 {
				t.Fatalf("got %+v, error %v", result, err)
			}
			if cause != "interrupt" {
				must(t, c.Start(testcluster.Context(t), "core1"))
			}
			db := c.Dial()
			got := contents(t, db)
			for i := range result.Rows {
				if key := fmt.Sprintf("k%06d", i); got[key] == "" {
					t.Fatalf("%s is missing after %+v", key, result)
				}
			}
			if int64(len(got)) > result.Rows+result.Unsure {
				t.Fatalf("%d keys after %+v", len(got), result)
			}
			result, err = f.Import(testcluster.Context(t), db, nil)
			if must(t, err); result.Rows != rows || len(contents(t, db)) != rows {
				t.Errorf("the second import gave %+v", result)
			}
		})
	}
}

func TestChangedFileIsNoticed(t *testing.T) {
	db := testcluster.Start(t, local.Config{Cores: 1}).Dial()
	for _, changed := range []string{"key,value\na,2\n", "key,value\n,22\n", "key,value\n", ""} {
		path := filepath.Join(t.TempDir(), "rows.csv")
		must(t, os.WriteFile(path, []byte("key,value\na,1\n"), 0o600))
		in, err := os.Open(path)
		must(t, err)
		f := checked(t, in)
		must(t, os.WriteFile(path, []byte(changed), 0o600))
		if _, err := f.Import(testcluster.Context(t), db, nil); !errors.Is(err, errChanged) {
			t.Errorf("changed to %q: error %v", changed, err)
		}
		must(t, in.Close())
	}
}

func TestPipeLeavesNoFileAndCanBeInterrupted(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("TMPDIR", dir)
	in, out, err := os.Pipe()
	must(t, err)
	ctx, interrupt := context.WithCancel(t.Context())
	go func() {
		defer interrupt()
		_, _ = out.WriteString(numbered(20_000)) // more than a pipe holds, so the copy has begun
	}()
	if _, err := Check(ctx, in, CheckOptions{}); !errors.Is(err, context.Canceled) {
		t.Errorf("error %v", err)
	}
	must(t, errors.Join(out.Close(), in.Close()))
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left %v, error %v", left, err)
	}
}
