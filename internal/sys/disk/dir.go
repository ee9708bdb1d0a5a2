package disk

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/units"
)

// What a data directory holds.
const (
	identityFile = "IDENTITY"
	identityTemp = "IDENTITY.new"
	lockFile     = "LOCK"
	LogDir       = "log"      // the Raft log
	DataDir      = "data"     // the database
	IncomingDir  = "incoming" // a state transfer in progress
)

// identityPrefix is followed by the format, in every format.
const identityPrefix = "RAM-DUR data directory, format "

// minFreeBytes lets a core open its stores.
const minFreeBytes = 4 * units.MiB

// ErrNotEmpty is matched by the refusal to fill a directory that has other contents.
var ErrNotEmpty = errors.New("not empty")

// Identity says whose directory this is. It is written before anything else,
// without Cluster and Core, and completed after the stores exist.
type Identity struct {
	Disk    uint64 // see cluster.Core
	Cluster cluster.ID
	Core    cluster.CoreID
	// Restored says that the cluster began from a backup.
	Restored bool
	// Format is that of everything in the directory. It follows the cluster's, so until an
	// upgrade is finished the earlier release can still open the directory.
	Format cluster.Format

	// The release of format 1 wrote none of the rest, and passes over it.

	// Addr is where the core has taken part under its ID.
	Addr string
	// NextDisk is set while the core gives up its ID to get another. It is the mark that
	// the directory will then have.
	NextDisk uint64
	// Leaving says that it has regrouped since, and the log may still have that request.
	Leaving    bool
	Regrouping cluster.Regrouping
	Origin     cluster.ID // see wire.Hello
}

// NewMark returns a random mark for a directory.
func NewMark() uint64 { return rand.Uint64() | 1 }

// Complete reports whether the directory holds a member's state.
func (id *Identity) Complete() bool { return id.Core != 0 }

// Encode writes the identity.
func (id *Identity) Encode(w *codec.Writer) {
	w.Array(9)
	w.Uint(id.Disk)
	w.Bytes(id.Cluster[:])
	w.Uint(uint64(id.Core))
	w.Bool(id.Restored)
	w.String(id.Addr)
	w.Uint(id.NextDisk)
	w.Bool(id.Leaving)
	id.Regrouping.Encode(w)
	w.Bytes(id.Origin[:])
}

// Decode reads the identity.
func (id *Identity) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	id.Disk = r.Uint()
	r.Fixed(id.Cluster[:])
	id.Core = cluster.CoreID(r.Uint())
	id.Restored = r.Bool()
	if r.Optional(&extra, 5) {
		id.Addr, id.NextDisk, id.Leaving = r.String(cluster.MaxAddrBytes), r.Uint(), r.Bool()
		id.Regrouping.Decode(r)
		r.Fixed(id.Origin[:])
	}
	r.Skip(extra)
}

// Dir is a locked data directory.
type Dir struct {
	FS       *Guard
	Path     string
	Identity Identity // zero in a new directory

	lock io.Closer
	mu   sync.Mutex // guards Identity once the core runs
}

// OpenDir locks the directory at path, creating it if need be. It refuses one
// that is in use, holds other files, has a newer format or is nearly full.
func OpenDir(guard *Guard, path string) (*Dir, error) {
	d := &Dir{FS: guard, Path: path}
	if err := guard.Unwrap().MkdirAll(path, 0o700); err != nil {
		return nil, fmt.Errorf("cannot create data directory %s: %w", path, err)
	}
	// Looking first keeps even a lock file out of a directory that is refused.
	if err := d.readIdentity(); err != nil {
		return nil, err
	}
	if usage, err := guard.GetDiskUsage(path); err == nil && usage.AvailBytes < minFreeBytes && !d.hasLeftovers() {
		return nil, fmt.Errorf("%w: %s has %v free and a core needs %v; free some space and start it again",
			syscall.ENOSPC, path, units.Bytes(usage.AvailBytes), units.Bytes(minFreeBytes))
	}
	var err error
	if d.lock, err = guard.Lock(d.Join(lockFile)); errors.As(err, new(*fs.PathError)) {
		return nil, fmt.Errorf("cannot lock data directory %s: %w", path, err)
	} else if err != nil {
		return nil, fmt.Errorf("cannot lock data directory %s: %w; if another coreserver is using it, stop that one or choose another --data-dir", path, err)
	}
	if err := d.readIdentity(); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

// hasLeftovers reports whether a start makes room, by removing what is left of a
// state transfer or of a conversion.
func (d *Dir) hasLeftovers() bool {
	_, err := d.FS.Stat(d.Join(IncomingDir))
	names, _ := d.FS.List(d.Join(LogDir))
	return err == nil || slices.ContainsFunc(names, d.ofOtherLog())
}

// syncParents makes the path to the directory durable, whoever made it. It passes
// over a parent that may not be read, or whose file system has no fsync.
func (d *Dir) syncParents() error {
	excuses := []error{fs.ErrPermission, errors.ErrUnsupported, syscall.EINVAL, syscall.EROFS}
	for path := d.Path; d.FS.PathDir(path) != path; path = d.FS.PathDir(path) {
		err := syncDir(d.FS.Unwrap(), d.FS.PathDir(path))
		if err != nil && !slices.ContainsFunc(excuses, func(excuse error) bool { return errors.Is(err, excuse) }) {
			return fmt.Errorf("cannot fsync %s: %w", d.FS.PathDir(path), err)
		}
	}
	return nil
}

// Current returns the identity as it is now.
func (d *Dir) Current() Identity {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.Identity
}

// Family returns what the directory's cluster has in common with those restored from it.
func (d *Dir) Family() cluster.ID {
	id := d.Current()
	return cmp.Or(id.Origin, id.Cluster)
}

// Amend changes the identity of a core that runs, atomically and durably.
func (d *Dir) Amend(change func(*Identity)) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	id := d.Identity
	change(&id)
	return d.SetIdentity(id)
}

// Convert marks the directory with a format, before anything of that is stored in it.
func (d *Dir) Convert(format cluster.Format) error {
	if d.Current().Format >= format {
		return nil
	}
	return d.Amend(func(id *Identity) { id.Format = format })
}

// Join returns the path of name within the directory.
func (d *Dir) Join(name string) string { return d.FS.PathJoin(d.Path, name) }

func (d *Dir) readIdentity() error {
	names, err := d.FS.List(d.Path)
	if err != nil {
		return fmt.Errorf("cannot read data directory %s: %w", d.Path, err)
	}
	if !slices.Contains(names, identityFile) {
		slices.Sort(names)
		for _, name := range names {
			if name != lockFile && name != identityTemp && name != "lost+found" {
				return fmt.Errorf("%s is %w (it holds %q) and has no %s file, so it is not a RAM-DUR data directory; give an empty one",
					d.Path, ErrNotEmpty, name, identityFile)
			}
		}
		return nil
	}
	f, err := d.FS.Open(d.Join(identityFile))
	if err != nil {
		return err
	}
	content, err := io.ReadAll(io.LimitReader(f, 32*units.KiB))
	if err = errors.Join(err, f.Close()); err != nil {
		return err
	}
	d.Identity, err = parseIdentity(d.Join(identityFile), content)
	return err
}

// An identity file is a line of text that names the format, the identity, and
// a CRC-32 of both.
func parseIdentity(path string, content []byte) (id Identity, err error) {
	line, rest, _ := bytes.Cut(content, []byte("\n"))
	var format int
	if _, err := fmt.Sscanf(string(line), identityPrefix+"%d", &format); err != nil {
		return id, Corruptf("%s does not name a format", path)
	}
	if format > int(cluster.NewestFormat) {
		return id, fmt.Errorf("%s has format %d, and this release reads up to %d; use a newer coreserver", path, format, cluster.NewestFormat)
	}
	if len(rest) < crc32.Size || crc32.ChecksumIEEE(content[:len(content)-crc32.Size]) != binary.BigEndian.Uint32(rest[len(rest)-crc32.Size:]) {
		return id, Corruptf("%s fails its checksum", path)
	}
	if err := codec.Unmarshal(rest[:len(rest)-crc32.Size], &id); err != nil {
		return id, Corruptf("%s: %v", path, err)
	}
	id.Format = cluster.Format(format)
	return id, nil
}

// Begin marks a directory that holds no member's state, and clears what an
// interrupted attempt to fill it left behind.
func (d *Dir) Begin(restoring bool) error {
	if err := d.removeStores(); err != nil {
		return err
	}
	if err := d.syncParents(); err != nil {
		return err
	}
	id := Identity{Disk: d.Identity.Disk, Restored: restoring, Format: cluster.Format1}
	if id.Disk == 0 { // an earlier mark is kept, as the cluster may know it already
		id.Disk = NewMark()
	}
	return d.SetIdentity(id)
}

// Abandon undoes Begin.
func (d *Dir) Abandon() error {
	if err := d.removeStores(); err != nil {
		return err
	}
	d.Identity = Identity{}
	return errors.Join(d.FS.Remove(d.Join(identityFile)), d.FS.Remove(d.Join(lockFile)))
}

func (d *Dir) removeStores() error {
	return errors.Join(d.FS.RemoveAll(d.Join(LogDir)), d.FS.RemoveAll(d.Join(DataDir)), d.FS.RemoveAll(d.Join(IncomingDir)))
}

// SetIdentity replaces the identity file, atomically and durably.
func (d *Dir) SetIdentity(id Identity) error {
	content := append(fmt.Appendf(nil, "%s%d\n", identityPrefix, id.Format), codec.Marshal(&id)...)
	content = binary.BigEndian.AppendUint32(content, crc32.ChecksumIEEE(content))
	f, err := d.FS.Create(d.Join(identityTemp), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = f.Write(content)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	d.FS.syncDir(d.Path) // for the stores' own entries
	if err := d.FS.Rename(d.Join(identityTemp), d.Join(identityFile)); err != nil {
		return err
	}
	d.FS.syncDir(d.Path)
	d.Identity = id
	return nil
}

func syncDir(files vfs.FS, path string) error {
	f, err := files.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// Close releases the lock.
func (d *Dir) Close() error { return d.lock.Close() }
