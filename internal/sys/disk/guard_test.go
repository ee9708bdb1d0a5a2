package disk

import (
	"errors"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if err == nil || !strings.Contains(err.Error(), phrase) {
			t.Fatalf("error is %v; want one that says %q", err, phrase)
		}
	}
}

// operation acts on a guard that holds the file "a", which is open as f.
type operation struct {
	name string
	// verb is how a failure is reported, or "" if the caller gets the error.
	verb string
	run  func(g *Guard, f vfs.File) error
}

func errorOf[T any](_ T, err error) error { return err }

const anyCategory = vfs.WriteCategoryUnspecified

var changes = []operation{
	{"Create", "create", func(g *Guard, _ vfs.File) error { return errorOf(g.Create("b", anyCategory)) }},
	{"OpenReadWrite", "create", func(g *Guard, _ vfs.File) error { return errorOf(g.OpenReadWrite("b", anyCategory)) }},
	{"ReuseForWrite", "create", func(g *Guard, _ vfs.File) error { return errorOf(g.ReuseForWrite("a", "b", anyCategory)) }},
	{"MkdirAll", "create", func(g *Guard, _ vfs.File) error { return g.MkdirAll("b", 0o700) }},
	{"Rename", "rename", func(g *Guard, _ vfs.File) error { return g.Rename("a", "b") }},
	{"Write", "write", func(_ *Guard, f vfs.File) error { return errorOf(f.Write([]byte("x"))) }},
	{"WriteAt", "write", func(_ *Guard, f vfs.File) error { return errorOf(f.WriteAt([]byte("x"), 0)) }},
	{"Sync", "fsync", func(_ *Guard, f vfs.File) error { return f.Sync() }},
	{"SyncData", "fsync", func(_ *Guard, f vfs.File) error { return f.SyncData() }},
	{"SyncTo", "fsync", func(_ *Guard, f vfs.File) error { return errorOf(f.SyncTo(0)) }},
	{"Remove", "", func(g *Guard, _ vfs.File) error { return g.Remove("a") }},
	{"RemoveAll", "", func(g *Guard, _ vfs.File) error { return g.RemoveAll("a") }},
	{"Link", "", func(g *Guard, _ vfs.File) error { return g.Link("a", "b") }},
	{"Lock", "", func(g *Guard, _ vfs.File) error { return errorOf(g.Lock("b")) }},
}

// guarded returns a guard and its file "a". From then on inject sees every operation.
func guarded(t *testing.T, inject func() error) (*Guard, vfs.File) {
	var armed atomic.Bool
	g := NewGuard(errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(errorfs.Op) error {
		if armed.Load() {
			return inject()
		}
		return nil
	})))
	f, err := g.OpenReadWrite("a", anyCategory)
	must(t, err)
	armed.Store(true)
	return g, f
}

func TestGuardStopsAtTheFirstError(t *testing.T) {
	read := operation{"ReadAt", "read", func(_ *Guard, f vfs.File) error { return errorOf(f.ReadAt(make([]byte, 1), 0)) }}
	for _, op := range append([]operation{read}, changes...) {
		for cause, advice := range map[syscall.Errno]string{syscall.EIO: "check the disk", syscall.ENOSPC: "free some space"} {
			t.Run(op.name+"/"+cause.Error(), func(t *testing.T) {
				g, f := guarded(t, func() error { return cause })
				err := g.Do(func() error { return op.run(g, f) })
				if !errors.Is(err, cause) || (g.Err() != nil) != (op.verb != "") {
					t.Fatalf("error is %v, and the guard's is %v", err, g.Err())
				}
				if op.verb != "" {
					wantError(t, err, "cannot "+op.verb, advice)
				}
			})
		}
	}
}

// The directory's lock is released at a failure, so whatever is changed after it
// may belong to another process.
func TestGuardChangesNothingAfterAFailure(t *testing.T) {
	for _, op := range changes {
		t.Run(op.name, func(t *testing.T) {
			var reached, returned atomic.Bool
			// A bubble can tell that a goroutine is blocked for good, and panics
			// when it ends with one.
			defer func() {
				_ = recover()
				if reached.Load() || returned.Load() {
					t.Errorf("reached the disk: %v; returned: %v", reached.Load(), returned.Load())
				}
			}()
			synctest.Test(t, func(t *testing.T) {
				g, f := guarded(t, func() error {
					reached.Store(true)
					return nil
				})
				go g.Halt(syscall.EIO)
				<-g.Failed()
				go func() {
					_ = op.run(g, f)
					returned.Store(true)
				}()
				synctest.Wait()
			})
		})
	}
}

func TestGuardReleasesItsLocksWhenItFails(t *testing.T) {
	fs := vfs.NewMem()
	g := NewGuard(fs)
	held, err := g.Lock("LOCK")
	must(t, err)
	if _, err := fs.Lock("LOCK"); err == nil {
		t.Fatal("the lock was taken twice")
	}
	go g.Halt(syscall.EIO)
	<-g.Failed()
	_, err = fs.Lock("LOCK")
	must(t, err)
	must(t, held.Close())
	if _, err := fs.Lock("LOCK"); err == nil {
		t.Fatal("the first holder released the second one's lock")
	}
}
