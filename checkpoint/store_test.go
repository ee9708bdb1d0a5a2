package checkpoint

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"pgregory.net/rapid"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

var testConfig = cluster.Config{
	Format:    cluster.Format1,
	Settings:  cluster.Settings{History: time.Second, WindowBytes: 4096, Partitions: 1},
	Members:   cluster.Membership{Epoch: 1, LastID: 1, Cores: []cluster.Core{{ID: 1, Name: "c"}}},
	Ownership: cluster.Ownership{Owners: []string{""}},
}

// store is a database on a file system in memory.
type store struct {
	*DB
	t  rapid.TB
	fs *vfs.MemFS
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// blankStore returns a store without state. The caller closes it.
func blankStore(t rapid.TB) *store {
	s := &store{t: t, fs: vfs.NewCrashableMem()}
	s.open(disk.Create)
	must(t, s.dir.SetIdentity(disk.Identity{Core: 1})) // which makes the store's directory durable
	return s
}

// newStore returns the store of a new cluster.
func newStore(t rapid.TB) *store {
	s := blankStore(t)
	must(t, s.Commit(&cluster.Progress{Position: &cluster.Position{Index: 1, Term: 1}, Config: &testConfig}))
	return s
}

func (s *store) open(access disk.Access) {
	dir, err := disk.OpenDir(disk.NewGuard(s.fs), "/core")
	must(s.t, err)
	if access == disk.Create {
		must(s.t, dir.Begin(false))
	}
	s.DB, err = Open(dir, access, slog.New(slog.DiscardHandler))
	must(s.t, err)
}

func (s *store) close() { must(s.t, errors.Join(s.Close(), s.dir.Close())) }

// crash reopens the store without what it had not synced.
func (s *store) crash() {
	survivor := s.fs.CrashClone(vfs.CrashCloneCfg{})
	s.close()
	s.fs = survivor
	s.open(disk.Use)
}

func (s *store) checkpoint() {
	index, err := s.Checkpoint()
	if must(s.t, err); index != s.Position().Index {
		s.t.Fatalf("a checkpoint at %d, with the store at %d", index, s.Position().Index)
	}
}

// advance commits an entry that changes the position.
func (s *store) advance(change func(*cluster.Position), window ...kv.WindowChunk) {
	at := *s.Position()
	at.Index++
	change(&at)
	must(s.t, s.Commit(&cluster.Progress{Position: &at, Window: window}))
}

func (s *store) put(writes ...kv.Write) {
	s.advance(func(at *cluster.Position) {
		at.Version++
		s.Write(at.Version, writes)
	})
}

// collect sweeps, whether or not that is due.
func (s *store) collect() {
	s.sweeps = sweeps{}
	must(s.t, s.Collect(context.Background()))
}

func (s *store) withView(use func(*View)) {
	view, err := s.View()
	must(s.t, err)
	defer func() { must(s.t, view.Close()) }()
	use(view)
}

// census counts the store's own keys by their first byte.
func (s *store) census() map[byte]int {
	counts := map[byte]int{}
	s.withView(func(v *View) {
		must(s.t, v.each(context.Background(), firstKey, endOfKeys, func() error {
			counts[v.it.Key()[0]]++
			return nil
		}))
	})
	return counts
}

func (s *store) export() (chunks [][]byte) {
	s.withView(func(v *View) {
		must(s.t, v.Export(context.Background(), func(chunk []byte) error {
			chunks = append(chunks, bytes.Clone(chunk))
			return nil
		}))
	})
	return chunks
}

func (s *store) install(chunks [][]byte) (err error) {
	im, err := s.Import()
	must(s.t, err)
	defer func() { must(s.t, im.Close()) }()
	for _, chunk := range chunks {
		if err := im.Add(chunk); err != nil {
			return err
		}
	}
	if _, err := im.Finish(); err != nil {
		return err
	}
	return im.Install()
}

func (s *store) backup(keys kv.Range) (file []byte) {
	s.withView(func(v *View) {
		must(s.t, v.Backup(context.Background(), keys, func(piece []byte) error {
			file = append(file, piece...)
			return nil
		}))
	})
	return file
}

func (s *store) restore(file []byte) {
	backup, err := NewBackupReader(bytes.NewReader(file))
	must(s.t, err)
	must(s.t, s.Restore(backup))
	h := &backup.Header
	must(s.t, s.Commit(&cluster.Progress{
		Position: &cluster.Position{Index: 1, Term: 1, Time: h.Time, Version: h.Version, Floor: h.Version, Horizon: h.Version},
		Config:   &testConfig,
	}))
}

func collectRows(into *[]kv.Row) func(*kv.Row) error {
	return func(row *kv.Row) error {
		*into = append(*into, kv.Row{Key: bytes.Clone(row.Key), Value: bytes.Clone(row.Value), Version: row.Version, Deadline: row.Deadline})
		return nil
	}
}

func sameRow(a, b kv.Row) bool {
	return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) && a.Version == b.Version && a.Deadline == b.Deadline
}

// scanAll follows a scan from page to page, as a client does.
func (s *store) scanAll(snapshot kv.Version, scan kv.Scan, maxBytes int) (rows []kv.Row, pages int) {
	for {
		page, err := s.Scan(snapshot, &scan, maxBytes)
		must(s.t, err)
		if len(page.Rows) > scan.Limit || len(page.Reached) > 0 && !scan.Range.Contains(page.Reached) {
			s.t.Fatalf("%+v gave %d rows and reached %q", scan, len(page.Rows), page.Reached)
		}
		rows, pages = append(rows, page.Rows...), pages+1
		switch {
		case len(page.Reached) == 0:
			return rows, pages
		case scan.Reverse:
			scan.Range.End = page.Reached
		default:
			scan.Range.Start = kv.Successor(page.Reached)
		}
	}
}
