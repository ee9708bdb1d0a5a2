package certifier

import (
	"encoding/binary"
	"fmt"
	"math"
	"sort"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// chunkBytes is the size past which a chunk takes no further record.
const chunkBytes = 256 << 10

// record is what the window remembers of one commit.
type record struct {
	version kv.Version
	time    kv.Time
	id      kv.TxnID
	keys    [][]byte
}

// maxBytes bounds the size of the encoded record.
func (rec *record) maxBytes() int {
	const headBytes, keyHeaderBytes = 42, 5
	size := headBytes
	for _, key := range rec.keys {
		size += keyHeaderBytes + len(key)
	}
	return size
}

// encode writes the record. It returns the offset of its ID, and appends those of its keys.
func (rec *record) encode(w *codec.Writer, keys []uint32) (id uint32, _ []uint32) {
	w.Array(4)
	w.Uint(uint64(rec.version))
	w.Uint(uint64(rec.time))
	id = uint32(len(w.Buf))
	w.Bytes(rec.id[:])
	w.Array(len(rec.keys))
	for _, key := range rec.keys {
		keys = append(keys, uint32(len(w.Buf)))
		w.Bytes(key)
	}
	return id, keys
}

// fieldAt returns the ID or key that encode wrote at an offset.
func fieldAt(records []byte, at uint32) []byte {
	start, end := fieldBounds(records, at)
	return records[start:end:end]
}

// fieldBounds reads the header of a MessagePack byte string. A sort or a lookup does
// that at every step, which a codec.Reader is too slow for.
func fieldBounds(records []byte, at uint32) (start, end uint32) {
	const bin8, bin16 = 0xc4, 0xc5
	switch records[at] {
	case bin8:
		return at + 2, at + 2 + uint32(records[at+1])
	case bin16:
		return at + 3, at + 3 + uint32(binary.BigEndian.Uint16(records[at+1:]))
	}
	return at + 5, at + 5 + binary.BigEndian.Uint32(records[at+1:])
}

// appendKeyOffsets appends the offsets of the keys in the record that encode wrote at start.
func appendKeyOffsets(keys []uint32, records []byte, start uint32, r *codec.Reader) []uint32 {
	var rec record
	r.Reset(records[start:])
	rec.decodeHead(r)
	r.Bytes() // the ID
	count := r.Array(math.MaxInt32)
	at := uint32(len(records) - len(r.Rest()))
	for range count {
		keys = append(keys, at)
		_, at = fieldBounds(records, at)
	}
	return keys
}

func (rec *record) decodeHead(r *codec.Reader) (extra int) {
	extra = r.Struct(4)
	rec.version = kv.Version(r.Uint())
	rec.time = kv.Time(r.Uint())
	return extra
}

func (rec *record) Decode(r *codec.Reader) {
	rec.keys = rec.keys[:0]
	extra := rec.decodeHead(r)
	r.Fixed(rec.id[:])
	for range r.Array(kv.MaxTxnKeys) {
		rec.keys = append(rec.keys, r.Bytes())
	}
	r.Skip(extra)
}

// Chunk returns the first part of the window after the given version, in the form
// that checkpoints and state transfers carry. It has no records if nothing comes
// after. The bytes are never modified, so they stay valid while the certifier
// moves on.
func (c *Certifier) Chunk(after kv.Version) kv.WindowChunk {
	segments := c.after(after)
	if len(segments) == 0 {
		return kv.WindowChunk{Last: after}
	}
	s := segments[0]
	from := int(max(after+1, s.first) - s.first)
	start, end := int(s.offsets[from]), len(s.records)
	next := sort.Search(len(s.offsets), func(i int) bool { return int(s.offsets[i])-start >= chunkBytes })
	if next < len(s.offsets) {
		end = int(s.offsets[next])
	}
	return kv.WindowChunk{Last: s.first + kv.Version(next) - 1, Records: s.records[start:end:end]}
}

// Chunks returns all of the window after the given version.
func (c *Certifier) Chunks(after kv.Version) (chunks []kv.WindowChunk) {
	for chunk := c.Chunk(after); len(chunk.Records) > 0; chunk = c.Chunk(chunk.Last) {
		chunks = append(chunks, chunk)
	}
	return chunks
}

// Commits visits the commits in a chunk's records. visit may reorder the list of
// keys, which is used again, but not change a key.
func Commits(records []byte, visit func(version kv.Version, keys [][]byte) error) error {
	var rec record
	r := codec.NewReader(records)
	for r.More() {
		if rec.Decode(r); r.Err() == nil {
			r.Fail(visit(rec.version, rec.keys))
		}
	}
	return r.Err()
}

// Load adds the records of a chunk to the window. Loading every chunk after
// the floor, in order, into a new certifier reproduces the one they came from.
func (c *Certifier) Load(records []byte) error {
	var rec record
	r := codec.NewReader(records)
	for r.More() {
		if rec.Decode(r); r.Err() != nil {
			break
		}
		if rec.version != c.version+1 {
			return fmt.Errorf("certification window: version %d follows %d", rec.version, c.version)
		}
		c.add(&rec)
	}
	if err := r.Finish(); err != nil {
		return fmt.Errorf("certification window: %w", err)
	}
	return nil
}
