package certifier

import (
	"fmt"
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

// encode writes the record, calling wrote just after each of its keys.
func (rec *record) encode(w *codec.Writer, wrote func(key []byte)) {
	w.Array(4)
	w.Uint(uint64(rec.version))
	w.Uint(uint64(rec.time))
	w.Bytes(rec.id[:])
	w.Array(len(rec.keys))
	for _, key := range rec.keys {
		w.Bytes(key)
		wrote(key)
	}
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
