package wire

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// MaxScanRows bounds the rows of one page.
const MaxScanRows = 4096

// ScanRequest reads a page of a range at one snapshot.
type ScanRequest struct {
	When
	kv.Scan
}

// Encode writes the request.
func (q *ScanRequest) Encode(w *codec.Writer) {
	w.Array(whenFields + 4)
	q.encode(w)
	q.Range.Encode(w)
	w.Bool(q.Reverse)
	w.Bool(q.KeysOnly)
	w.Uint(uint64(q.Limit))
}

// Decode reads the request, copying its bounds.
func (q *ScanRequest) Decode(r *codec.Reader) {
	extra := r.Struct(whenFields + 4)
	q.decode(r)
	q.Range.Decode(r)
	q.Scan = kv.Scan{Range: q.Range.Clone(), Reverse: r.Bool(), KeysOnly: r.Bool(), Limit: r.Int(MaxScanRows)}
	if q.Limit == 0 {
		r.Failf("a page of no rows")
	}
	r.Skip(extra)
}

// ScanReply is a page of a range.
type ScanReply struct {
	Snapshot kv.Version
	kv.Page
	Time kv.Time // as in a ReadReply
}

// Encode writes the reply.
func (p *ScanReply) Encode(w *codec.Writer) {
	w.Array(3 + present(p.Time != 0))
	w.Uint(uint64(p.Snapshot))
	w.Array(len(p.Rows))
	for i := range p.Rows {
		p.Rows[i].Encode(w)
	}
	w.Bytes(p.Reached)
	writeTime(w, p.Time)
}

// Decode reads the reply, copying its keys and values. No value is nil.
func (p *ScanReply) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	p.Snapshot = kv.Version(r.Uint())
	p.Rows = make([]kv.Row, r.Array(MaxScanRows))
	for i := range p.Rows {
		row := &p.Rows[i]
		row.Decode(r)
		row.Key, row.Value = bytes.Clone(row.Key), append([]byte{}, row.Value...)
	}
	p.Reached = bytes.Clone(r.Bytes())
	p.Time = readTime(r, &extra)
	r.Skip(extra)
}
