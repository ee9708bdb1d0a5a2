package certifier

import (
	"fmt"

	"github.com/ramdur/ramdur/internal/codec"
	"github.com/ramdur/ramdur/internal/kv"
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

func (rec *record) Encode(w *codec.Writer) {
	w.Array(4)
	w.Uint(uint64(rec.version))
	w.Uint(uint64(rec.time))
	w.Bytes(rec.id[:])
	w.Array(len(rec.keys))
	for _, key := range rec.keys {
		w.Bytes(key)
	}
}

func (rec *record) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	rec.version = kv.Version(r.Uint())
	rec.time = kv.Time(r.Uint())
	r.Fixed(rec.id[:])
	rec.keys = rec.keys[:0]
	for range r.Array(kv.MaxTxnKeys) {
		rec.keys = append(rec.keys, r.Bytes())
	}
	r.Skip(extra)
}

// Chunks returns the part of the window after the given version, in the form
// that checkpoints and state transfers carry. The bytes are never modified, so
// they stay valid while the certifier moves on.
func (c *Certifier) Chunks(after kv.Version) []kv.WindowChunk {
	var chunks []kv.WindowChunk
	for _, s := range c.after(after) {
		from := int(max(after+1, s.first) - s.first)
		for next := from + 1; next <= len(s.offsets); next++ {
			start, end := int(s.offsets[from]), len(s.records)
			if next < len(s.offsets) {
				end = int(s.offsets[next])
			}
			if next == len(s.offsets) || end-start >= chunkBytes {
				chunks = append(chunks, kv.WindowChunk{Last: s.first + kv.Version(next) - 1, Records: s.records[start:end:end]})
				from = next
			}
		}
	}
	return chunks
}

// Load adds the records of a chunk to the window. Loading every chunk after
// the floor, in order, into a new certifier reproduces the one they came from.
func (c *Certifier) Load(records []byte) error {
	r := codec.NewReader(records)
	for r.More() {
		if c.record.Decode(r); r.Err() != nil {
			break
		}
		if c.record.version != c.version+1 {
			return fmt.Errorf("certification window: version %d follows %d", c.record.version, c.version)
		}
		c.add(&c.record)
	}
	if err := r.Finish(); err != nil {
		return fmt.Errorf("certification window: %w", err)
	}
	return nil
}
