package checkpoint

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"math/rand/v2"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// filedStore returns a store whose rows are in one table and one blob file, neither
// of which it has opened but for the table's state.
func filedStore(t *testing.T) (*store, [][]byte) {
	s := newStore(t)
	noise := rand.NewChaCha8([32]byte{})
	writes := numbered(400, kv.Write{})
	var keys [][]byte
	for i := range writes {
		writes[i].Value, keys = make([]byte, 400+i%2*400), append(keys, writes[i].Key)
		_, _ = noise.Read(writes[i].Value)
	}
	s.put(writes...)
	s.checkpoint()
	s.crash()
	return s, keys
}

// fileNamed returns the path of the store's first file with a suffix.
func (s *store) fileNamed(suffix string) (path string) {
	names, err := s.fs.List("/core/data")
	must(s.t, err)
	for _, name := range names {
		if strings.HasSuffix(name, suffix) && (path == "" || "/core/data/"+name < path) {
			path = "/core/data/" + name
		}
	}
	return path
}

// rewrite changes a file in place, as those who have it open will see.
func (s *store) rewrite(path string, change func([]byte) []byte) {
	f, err := s.fs.Open(path)
	must(s.t, err)
	content, err := io.ReadAll(f)
	must(s.t, errors.Join(err, f.Close()))
	size := len(content)
	if content = change(content); len(content) == size {
		f, err = s.fs.OpenReadWrite(path, vfs.WriteCategoryUnspecified)
	} else {
		f, err = s.fs.Create(path, vfs.WriteCategoryUnspecified)
	}
	must(s.t, err)
	_, err = f.WriteAt(content, 0)
	must(s.t, errors.Join(err, f.Close()))
}

// outcome returns why the store stopped during use, which must not panic.
func (s *store) outcome(use func() error) error {
	err := s.dir.FS.Do(func() (err error) {
		defer func() {
			if cause := recover(); cause != nil {
				err = fmt.Errorf("panic: %v", cause)
			}
		}()
		return use()
	})
	if s.dir.FS.Err() == nil {
		s.t.Fatalf("the store goes on, after the error %.200v", err)
	}
	return s.dir.FS.Err()
}

func TestDamageStopsTheStoreWhereverItIsMet(t *testing.T) {
	ctx := context.Background()
	viewing := func(s *store, use func(*View) error) error {
		view, err := s.View()
		if err != nil {
			return err
		}
		return errors.Join(use(view), view.Close())
	}
	drop := func([]byte) error { return nil }
	uses := map[string]func(s *store, keys [][]byte) error{
		"read": func(s *store, keys [][]byte) error { return s.Read(1, keys, make([]kv.Item, len(keys)), math.MaxInt) },
		"scan": func(s *store, _ [][]byte) error {
			_, err := s.Scan(1, &kv.Scan{Limit: 1000, Reverse: true}, math.MaxInt)
			return err
		},
		"backup": func(s *store, _ [][]byte) error {
			return viewing(s, func(v *View) error { return v.Backup(ctx, kv.Range{}, drop) })
		},
		"transfer": func(s *store, _ [][]byte) error {
			return viewing(s, func(v *View) error { return v.Export(ctx, drop) })
		},
		"compaction": func(s *store, keys [][]byte) error {
			for i := 1; i < len(keys); i += 4 { // half of the blob file
				s.Write(2, []kv.Write{{Key: keys[i], Delete: true}})
			}
			s.put()
			s.advance(forgetHistory)
			return s.Compact(ctx)
		},
	}
	flipAt := func(at func(size int) int) func(*store, string) {
		return func(s *store, path string) {
			s.rewrite(path, func(content []byte) []byte {
				content[at(len(content))] ^= 1
				return content
			})
		}
	}
	middle := flipAt(func(size int) int { return size / 2 })
	for name, c := range map[string]struct {
		suffix string
		harm   func(s *store, path string)
	}{
		"changed table":       {".sst", middle},
		"changed blob file":   {".blob", middle},
		"changed blob footer": {".blob", flipAt(func(size int) int { return size - 20 })},
		"short blob file":     {".blob", func(s *store, path string) { s.rewrite(path, func(b []byte) []byte { return b[:len(b)-100] }) }},
		"emptied blob file":   {".blob", func(s *store, path string) { s.rewrite(path, func([]byte) []byte { return nil }) }},
		"removed blob file":   {".blob", func(s *store, path string) { must(s.t, s.fs.Remove(path)) }},
	} {
		for useName, use := range uses {
			t.Run(name+"/"+useName, func(t *testing.T) {
				s, keys := filedStore(t)
				c.harm(s, s.fileNamed(c.suffix))
				if err := s.outcome(func() error { return use(s, keys) }); !errors.Is(err, disk.ErrCorrupt) {
					t.Fatal(err)
				}
			})
		}
	}
}

func TestAFileThatFailsInUseStopsTheStoreWithItsCause(t *testing.T) {
	for name, c := range map[string]struct {
		suffix      string
		kind        errorfs.OpKind
		cause, want error
	}{
		"table cut short while open":     {".sst", errorfs.OpFileReadAt, io.EOF, disk.ErrCorrupt},
		"blob file cut short while open": {".blob", errorfs.OpFileReadAt, io.EOF, disk.ErrCorrupt},
		"another user's file":            {".blob", errorfs.OpOpen, syscall.EACCES, syscall.EACCES},
		"too many open files":            {".blob", errorfs.OpOpen, syscall.EMFILE, syscall.EMFILE},
	} {
		t.Run(name, func(t *testing.T) {
			s, keys := filedStore(t)
			s.close()
			fault := &errorfs.Toggle{Injector: errorfs.InjectorFunc(func(op errorfs.Op) error {
				if op.Kind == c.kind && strings.HasSuffix(op.Path, c.suffix) {
					return c.cause
				}
				return nil
			})}
			dir, err := disk.OpenDir(disk.NewGuard(errorfs.Wrap(s.fs, fault)), "/core")
			must(t, err)
			s.DB, err = Open(dir, disk.Use, slog.New(slog.DiscardHandler))
			must(t, err)
			fault.On()
			err = s.outcome(func() error { return s.Read(1, keys, make([]kv.Item, len(keys)), math.MaxInt) })
			if !errors.Is(err, c.want) || errors.Is(err, disk.ErrCorrupt) != errors.Is(c.want, disk.ErrCorrupt) || strings.Contains(err.Error(), "the disk") {
				t.Fatal(err)
			}
		})
	}
}
