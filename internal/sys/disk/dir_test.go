package disk

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"reflect"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

var member = Identity{Disk: 0xfeed, Cluster: cluster.ID{1, 2, 3}, Core: 7, Restored: true, Format: cluster.NewestFormat}

func readFile(t testing.TB, fs vfs.FS, path string) []byte {
	t.Helper()
	f, err := fs.Open(path)
	must(t, err)
	content, err := io.ReadAll(f)
	must(t, errors.Join(err, f.Close()))
	return content
}

func openDir(t testing.TB, fs vfs.FS) *Dir {
	t.Helper()
	d, err := OpenDir(NewGuard(fs), "/srv/core")
	must(t, err)
	return d
}

func identityContent(t testing.TB) []byte {
	d := openDir(t, vfs.NewMem())
	must(t, d.SetIdentity(member))
	return readFile(t, d.FS, d.Join(identityFile))
}

func TestIdentitySurvivesAPowerCut(t *testing.T) {
	for name, prepare := range map[string]func(*vfs.MemFS){
		"in a new directory": func(*vfs.MemFS) {},
		"in a directory that was made just before": func(fs *vfs.MemFS) {
			must(t, fs.MkdirAll("/srv/core", 0o700))
		},
	} {
		t.Run(name, func(t *testing.T) {
			fs := vfs.NewCrashableMem()
			prepare(fs)
			d := openDir(t, fs)
			must(t, d.Begin(false))
			must(t, d.SetIdentity(member))
			if got := openDir(t, fs.CrashClone(vfs.CrashCloneCfg{})).Identity; !reflect.DeepEqual(got, member) {
				t.Fatalf("identity is %+v, want %+v", got, member)
			}
		})
	}
}

func TestBeginKeepsTheMarkAndClearsTheStores(t *testing.T) {
	fs := vfs.NewMem()
	d := openDir(t, fs)
	must(t, d.Begin(false))
	mark := d.Identity.Disk
	must(t, errors.Join(fs.MkdirAll(d.Join(LogDir), 0o700), fs.MkdirAll(d.Join(DataDir), 0o700), d.Close()))

	d = openDir(t, fs)
	must(t, d.Begin(false))
	names, err := fs.List(d.Path)
	must(t, err)
	slices.Sort(names)
	if mark == 0 || !reflect.DeepEqual(d.Identity, Identity{Disk: mark, Format: cluster.Format1}) || !slices.Equal(names, []string{identityFile, lockFile}) {
		t.Fatalf("the mark was %x; now the identity is %+v beside %q", mark, d.Identity, names)
	}
}

func TestDirectoryIsLockedUntilItIsClosed(t *testing.T) {
	fs := vfs.NewMem()
	d := openDir(t, fs)
	_, err := OpenDir(NewGuard(fs), d.Path)
	wantError(t, err, "cannot lock", d.Path, "another coreserver")
	must(t, d.Close())
	must(t, openDir(t, fs).Close())
}

func TestEveryDamageToAnIdentityIsNoticed(t *testing.T) {
	content := identityContent(t)
	for i := range content {
		if _, err := parseIdentity("IDENTITY", content[:i]); !errors.Is(err, ErrCorrupt) {
			t.Errorf("cut to %d bytes: %v", i, err)
		}
		for bit := range 8 {
			damaged := bytes.Clone(content)
			damaged[i] ^= 1 << bit
			if id, err := parseIdentity("IDENTITY", damaged); err == nil {
				t.Errorf("bit %d of byte %d flipped: read as %+v", bit, i, id)
			}
		}
	}
}

func FuzzIdentity(f *testing.F) {
	content := identityContent(f)
	f.Add(content[:len(content)-crc32.Size])
	f.Add([]byte(identityPrefix + "2\n"))
	f.Fuzz(func(t *testing.T, body []byte) {
		// With a right checksum the input gets as far as the decoder.
		for _, content := range [][]byte{body, binary.BigEndian.AppendUint32(bytes.Clone(body), crc32.ChecksumIEEE(body))} {
			id, err := parseIdentity("IDENTITY", content)
			if err != nil {
				continue
			}
			fs := vfs.NewMem()
			d := openDir(t, fs)
			must(t, errors.Join(d.SetIdentity(id), d.Close()))
			if again := openDir(t, fs).Identity; !reflect.DeepEqual(again, id) {
				t.Fatalf("%+v came back as %+v", id, again)
			}
		}
	})
}
