package checkpoint

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// A backup is a line of text that names its format, and then blocks: first a
// BackupHeader, then runs of kv.Row in key order, and last an empty one. A block
// is its length, its bytes and a CRC-32C, both numbers 4 bytes and big-endian.
// Each CRC covers the whole file so far, apart from the other CRCs, so blocks
// cannot go missing or change places unnoticed.
const (
	backupPrefix  = "RAM-DUR backup, format "
	backupFormat  = 1
	maxBlockBytes = 20 * units.MiB // the largest header; rows need less
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrBadBackup is matched by the errors for a file that cannot be restored.
var ErrBadBackup = errors.New("not a usable backup")

// BackupHeader describes the snapshot in a backup.
type BackupHeader struct {
	Version  kv.Version
	Time     kv.Time
	Settings cluster.Settings
	// Family is the cluster that the data first came from, or zero if the backup does not say.
	Family cluster.ID
}

// Encode writes the header.
func (h *BackupHeader) Encode(w *codec.Writer) {
	w.Array(4)
	w.Uint(uint64(h.Version))
	w.Uint(uint64(h.Time))
	h.Settings.Encode(w)
	w.Bytes(h.Family[:])
}

// Decode reads the header.
func (h *BackupHeader) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	h.Version = kv.Version(r.Uint())
	h.Time = kv.ReadTime(r)
	h.Settings.Decode(r)
	if h.Family = (cluster.ID{}); r.Optional(&extra, 1) {
		r.Fixed(h.Family[:])
	}
	r.Skip(extra)
}

// Backup sends, piece by piece, a backup file of the view's live keys in a range.
func (v *View) Backup(ctx context.Context, keys kv.Range, send func(piece []byte) error) error {
	line := fmt.Appendf(nil, "%s%d\n", backupPrefix, backupFormat)
	crc := crc32.Checksum(line, castagnoli)
	w := codec.NewWriter(make([]byte, 4))
	endBlock := func() error {
		binary.BigEndian.PutUint32(w.Buf, uint32(len(w.Buf)-4))
		crc = crc32.Update(crc, castagnoli, w.Buf)
		block := binary.BigEndian.AppendUint32(w.Buf, crc)
		w.Buf = block[:4]
		return send(block)
	}

	at := &v.State.Position
	(&BackupHeader{Version: at.Version, Time: at.Time, Settings: v.State.Config.Settings, Family: v.db.dir.Family()}).Encode(w)
	if err := send(line); err != nil {
		return err
	}
	if err := endBlock(); err != nil {
		return err
	}
	err := v.Rows(ctx, at.Version, keys, nil, func(row *kv.Row) error {
		if row.Deadline.Before(at.Time) { // its delete is on its way
			return nil
		}
		if row.Encode(w); len(w.Buf) < chunkBytes {
			return nil
		}
		return endBlock()
	})
	if err == nil && len(w.Buf) > 4 {
		err = endBlock()
	}
	if err != nil {
		return err
	}
	return endBlock()
}

// BackupReader reads and checks a backup.
type BackupReader struct {
	Header BackupHeader

	in     *bufio.Reader
	offset int64
	crc    uint32
	block  bytes.Buffer
	r      *codec.Reader
}

// NewBackupReader reads the start of a backup.
func NewBackupReader(in io.Reader) (*BackupReader, error) {
	b := &BackupReader{in: bufio.NewReader(in), r: codec.NewReader(nil)}
	line, err := b.in.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return nil, err
	}
	var format int
	if _, err := fmt.Sscanf(string(line), backupPrefix+"%d\n", &format); err != nil || format < 1 {
		return nil, fmt.Errorf("%w: the file does not start like one that `durclient backup` wrote", ErrBadBackup)
	}
	if format > backupFormat {
		return nil, fmt.Errorf("%w: it has format %d, and this release reads up to %d", ErrBadBackup, format, backupFormat)
	}
	b.offset, b.crc = int64(len(line)), crc32.Checksum(line, castagnoli)
	if err := b.nextBlock(); err != nil {
		return nil, err
	}
	if err := b.r.Whole(&b.Header); err != nil {
		return nil, b.damaged(err)
	}
	return b, nil
}

func (b *BackupReader) damaged(why error) error {
	return fmt.Errorf("%w: it is damaged at or before byte %d: %w", ErrBadBackup, b.offset, why)
}

// read adds n bytes to the block, whose memory grows only as they arrive.
func (b *BackupReader) read(n int64) error {
	got, err := io.CopyN(&b.block, b.in, n)
	if b.offset += got; errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: it is cut short after %d bytes", ErrBadBackup, b.offset)
	}
	return err
}

func (b *BackupReader) nextBlock() error {
	b.block.Reset()
	if err := b.read(4); err != nil {
		return err
	}
	size := int64(binary.BigEndian.Uint32(b.block.Bytes()))
	if size > maxBlockBytes {
		return b.damaged(fmt.Errorf("a block of %v", units.Bytes(size)))
	}
	if err := b.read(size + crc32.Size); err != nil {
		return err
	}
	block := b.block.Bytes()
	if b.crc = crc32.Update(b.crc, castagnoli, block[:4+size]); b.crc != binary.BigEndian.Uint32(block[4+size:]) {
		return b.damaged(errors.New("wrong checksum"))
	}
	b.r.Reset(block[4 : 4+size])
	return nil
}

// Rows visits every row, which is valid only during its visit. It returns nil
// only if the whole file is intact.
func (b *BackupReader) Rows(visit func(*kv.Row) error) error {
	var row kv.Row
	var last []byte
	for {
		if err := b.nextBlock(); err != nil {
			return err
		}
		if !b.r.More() {
			break
		}
		for b.r.More() {
			if row.Decode(b.r); bytes.Compare(row.Key, last) <= 0 || row.Version > b.Header.Version {
				b.r.Failf("a row that is out of place")
			}
			if err := b.r.Err(); err != nil {
				return b.damaged(err)
			}
			last = append(last[:0], row.Key...)
			if err := visit(&row); err != nil {
				return err
			}
		}
	}
	_, err := b.in.ReadByte()
	switch {
	case err == nil:
		return b.damaged(errors.New("it goes on after its end"))
	case errors.Is(err, io.EOF):
		return nil
	}
	return err
}

// Restore writes the rows of a backup into a new database. They count only once
// a state has been committed after them.
func (db *DB) Restore(backup *BackupReader) error {
	return backup.Rows(func(row *kv.Row) error {
		db.Write(row.Version, []kv.Write{{Key: row.Key, Value: row.Value, Deadline: row.Deadline}})
		if db.batch.Len() < chunkBytes {
			return nil
		}
		return db.commitBatch()
	})
}
