package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
)

// smallFileBytes is a few of the blocks that a simulated power cut keeps or loses.
const smallFileBytes = 16 * units.KiB

type raw []byte

func (r raw) Encode(w *codec.Writer) { w.Raw(r) }

// script is a journal beside what has been appended to it. A batch is known by its
// records joined together.
type script struct {
	*Journal
	batches []string
	starts  []Place
}

func openScript(files vfs.FS, access Access) (s *script, err error) {
	s = &script{}
	s.Journal, err = NewGuard(files).OpenJournal("/", access, func(batch []Record) error {
		var joined []byte
		for _, record := range batch {
			joined = append(joined, record.Data...)
		}
		s.batches, s.starts = append(s.batches, string(joined)), append(s.starts, batch[0].Place)
		return nil
	})
	if err == nil {
		s.fileBytes = smallFileBytes
	}
	return s, err
}

func newScript(t *testing.T, files vfs.FS) *script {
	s, err := openScript(files, Create)
	must(t, err)
	return s
}

// add appends a batch with records of some sizes. It is in batches from before it is durable.
func (s *script) add(t *testing.T, sizes ...int) {
	var records []codec.Encodable
	var joined []byte
	for _, size := range sizes {
		record := bytes.Repeat(fmt.Appendf(nil, "%08x", rand.Uint32()), size/8+1)
		records, joined = append(records, raw(record)), append(joined, record...)
	}
	s.batches = append(s.batches, string(joined))
	places, err := s.Append(records...)
	must(t, err)
	s.starts = append(s.starts, places[0])
}

func namesWith(t *testing.T, files vfs.FS, suffix string) []string {
	names, err := files.List("/")
	must(t, err)
	slices.Sort(names)
	return slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, suffix) })
}

func TestJournalSurvivesAPowerCutAtEachStep(t *testing.T) {
	rng, reuses := rand.New(rand.NewPCG(1, 2)), 0
	mem := vfs.NewCrashableMem()
	s := newScript(t, mem)
	s.add(t, 1)
	// The batches from kept up to durable must be there. The next may be.
	kept, durable := 0, 1
	cut := func() *vfs.MemFS {
		return mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: []int{0, 30, 70, 100}[rng.IntN(4)], RNG: rng})
	}
	var written []string
	check := func(found []string) (first int) {
		first = slices.Index(written, found[0])
		if end := first + len(found); first < 0 || first > kept || end < durable || end > len(written) || !slices.Equal(found, written[first:end]) {
			t.Fatalf("found %d batches from number %d, or wrong ones; want %d up to %d", len(found), first, kept, durable)
		}
		return first
	}
	var next *vfs.MemFS
	watch := errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpRename && strings.HasSuffix(op.Path, spareSuffix) {
			reuses++
		}
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			written = s.batches
			disk := cut()
			found, err := openScript(disk, Inspect)
			must(t, err)
			check(found.batches)
			if op.Kind == errorfs.OpFileSyncData { // the write before it is torn
				next = disk
			}
		}
		return nil
	})
	for range 30 {
		reopened, err := openScript(errorfs.Wrap(mem, watch), Use)
		must(t, err)
		s, kept, durable = reopened, 0, len(reopened.batches)
		for range 1 + rng.IntN(25) {
			if kept < durable-4 && rng.IntN(3) == 0 {
				kept += rng.IntN(durable - 2 - kept)
				must(t, s.Drop(s.starts[kept], rng.Int64N(6*smallFileBytes)))
			}
			s.add(t, rng.IntN(12*units.KiB), rng.IntN(100))
			durable++
		}
		// The next round starts from a crash during the last of those.
		mem, durable = next, durable-1
	}
	if reuses < 10 {
		t.Fatalf("only %d files were reused", reuses)
	}
}

func TestEveryDamageToAJournalIsNoticed(t *testing.T) {
	mem := vfs.NewCrashableMem()
	s := newScript(t, mem)
	s.fileBytes = 200
	for range 7 {
		s.add(t, 10, 20)
	}
	names := namesWith(t, mem, ".journal")
	if len(names) != 3 {
		t.Fatalf("the files are %v", names)
	}
	try := func(what, name string, content []byte, receipt bool) error {
		harmed := mem.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: rand.New(rand.NewPCG(0, 0))})
		if must(t, harmed.Remove(name)); content != nil {
			f, err := harmed.Create(name, vfs.WriteCategoryUnspecified)
			must(t, errors.Join(err, writeSynced(f, content, 0)))
		}
		if !receipt {
			must(t, harmed.Remove(journalReceipt))
		}
		found, err := openScript(harmed, Inspect)
		// Without the receipt, damage to the last batch looks like a crash.
		torn := !receipt && slices.Equal(found.batches, s.batches[:len(s.batches)-1])
		if !errors.Is(err, ErrCorrupt) && (err != nil || !torn && !slices.Equal(found.batches, s.batches)) {
			t.Fatalf("%s %s: %d batches, error %v", name, what, len(found.batches), err)
		}
		return err
	}
	for i, name := range names {
		content := readFile(t, mem, name)
		for _, receipt := range []bool{true, false} {
			for at := range content {
				changed := slices.Clone(content)
				changed[at] ^= 0x10
				if err := try(fmt.Sprint("changed at ", at), name, changed, receipt); err == nil && receipt && content[at] != 0 {
					t.Fatalf("%s is accepted with byte %d changed", name, at)
				}
				_ = try(fmt.Sprint("cut at ", at), name, content[:at], receipt)
			}
			if i > 0 { // only the journal's user knows whether the first is still needed
				_ = try("removed", name, nil, receipt)
			}
		}
	}
}

// The newest file has no successor whose name would show a gap.
func TestDamageBeforeALaterBatchIsNotTakenForACrash(t *testing.T) {
	mem := vfs.NewMem()
	s := newScript(t, mem)
	for range 3 {
		s.add(t, 100)
	}
	f, err := mem.OpenReadWrite(s.current.name(), vfs.WriteCategoryUnspecified)
	must(t, errors.Join(err, writeSynced(f, make([]byte, 50), int64(s.starts[1].offset)), mem.Remove(journalReceipt)))
	if _, err := openScript(mem, Inspect); !errors.Is(err, ErrCorrupt) {
		t.Fatalf("error is %v", err)
	}
}

// After a failed sync the system's cache has data that it will never write again.
func TestBatchWhoseSyncFailedIsWrittenAgain(t *testing.T) {
	mem, failing := vfs.NewCrashableMem(), false
	s := newScript(t, errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if failing && op.Kind == errorfs.OpFileSyncData {
			return syscall.EIO
		}
		return nil
	})))
	s.add(t, 100)
	failing = true
	offset := s.offset
	if err := s.guard.Do(func() error { _, err := s.Append(raw("second")); return err }); !errors.Is(err, syscall.EIO) {
		t.Fatalf("error is %v", err)
	}
	rewritten := false
	_, err := openScript(errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		rewritten = rewritten || op.Kind == errorfs.OpFileWriteAt && op.Offset == offset
		return nil
	})), Use)
	must(t, err)
	found, err := openScript(mem.CrashClone(vfs.CrashCloneCfg{}), Inspect)
	if must(t, err); !rewritten || !slices.Equal(found.batches, append(s.batches, "second")) {
		t.Fatalf("written again: %t; %d batches are durable", rewritten, len(found.batches))
	}
}

func TestDroppedFilesAreReusedWithinTheirBudget(t *testing.T) {
	mem := vfs.NewMem()
	s := newScript(t, mem)
	want := func(files, spares int) {
		t.Helper()
		if f, s := namesWith(t, mem, ".journal"), namesWith(t, mem, spareSuffix); len(f) != files || len(s) != spares {
			t.Fatalf("there are the files %v and the spares %v; want %d and %d", f, s, files, spares)
		}
	}
	for range 6 {
		s.add(t, smallFileBytes)
	}
	must(t, s.Drop(s.starts[5], 3*smallFileBytes+smallFileBytes/2))
	want(1, 3)
	s.add(t, 10)
	want(2, 2)
	if err := s.Read(s.starts[:1], func([]byte) bool { return true }); err == nil || s.guard.Err() != nil {
		t.Errorf("reading a dropped record gives %v, and the disk %v", err, s.guard.Err())
	}
	var read []string
	must(t, s.Read(s.starts[5:], func(data []byte) bool { read = append(read, string(data)); return true }))
	found, err := openScript(mem, Inspect)
	if must(t, err); !slices.Equal(read, s.batches[5:]) || !slices.Equal(found.batches, read) {
		t.Errorf("read %d batches and replayed %d, or wrong ones; want the last 2", len(read), len(found.batches))
	}
	must(t, s.Drop(s.starts[5], 2*smallFileBytes))
	want(2, 1)
	_, err = openScript(mem, Use)
	must(t, err)
	want(2, 0)
}

func TestRestartsTakeLittleSpace(t *testing.T) {
	mem := vfs.NewMem()
	newScript(t, mem).add(t, 10)
	for range 100 {
		s, err := openScript(mem, Use)
		must(t, err)
		s.add(t, 10)
		must(t, s.Close())
	}
	if size := NewGuard(mem).DirBytes("/"); size > 20*units.KiB {
		t.Errorf("101 small batches take %d bytes", size)
	}
}

func TestUnreadableJournalIsNotCalledCorrupt(t *testing.T) {
	mem := vfs.NewMem()
	newScript(t, mem).add(t, 10)
	guard := NewGuard(errorfs.Wrap(mem, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpOpen && strings.HasSuffix(op.Path, journalReceipt) {
			return fs.ErrPermission
		}
		return nil
	})))
	err := guard.Do(func() error {
		_, err := guard.OpenJournal("/", Inspect, func([]Record) error { return nil })
		return err
	})
	if !errors.Is(err, fs.ErrPermission) || errors.Is(err, ErrCorrupt) {
		t.Fatalf("error is %v", err)
	}
}

// Or batches would be acknowledged in a file whose name a power cut can take away.
func TestFolderThatCannotBeSyncedStopsTheDisk(t *testing.T) {
	for name, change := range map[string]func(*script) error{
		"journal":  func(s *script) error { _, err := s.Append(raw("x")); return err },
		"identity": func(s *script) error { return (&Dir{FS: s.guard, Path: "/"}).SetIdentity(member) },
	} {
		failing := false
		s := newScript(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
			if failing && op.Kind == errorfs.OpOpenDir {
				return syscall.ENFILE
			}
			return nil
		})))
		failing = true
		if err := s.guard.Do(func() error { return change(s) }); !errors.Is(s.guard.Err(), syscall.ENFILE) {
			t.Errorf("%s: the disk goes on after %v", name, err)
		}
	}
}

// The simulated disk never loses a synced name, so a power cut there cannot show this.
func TestFilesAreDroppedDurablyOneAtATime(t *testing.T) {
	var steps []errorfs.OpKind
	s := newScript(t, errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpRename || op.Kind == errorfs.OpFileSync {
			steps = append(steps, op.Kind)
		}
		return nil
	})))
	for range 3 {
		s.add(t, smallFileBytes)
	}
	steps = nil
	must(t, s.Drop(s.starts[2], 0))
	if want := slices.Repeat([]errorfs.OpKind{errorfs.OpRename, errorfs.OpFileSync}, 2); !slices.Equal(steps, want) {
		t.Errorf("the steps are %v, not %v", steps, want)
	}
}
