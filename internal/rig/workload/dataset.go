package workload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
)

// A value is the mark, the name of its key, the number of updates that the key has
// had, and then random bytes that follow from both.
const (
	mark        = "durbench"
	nameBytes   = 4
	headerBytes = len(mark) + nameBytes + 4

	// nameDigits ascend, so that keys sort as their numbers do.
	nameDigits = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"
	// noiseBytes is far more than a block on disk, so values do not compress.
	noiseBytes = units.MiB
)

// ErrWrongValue is matched by the error for a read that cannot be right.
var ErrWrongValue = errors.New("wrong value")

// Dataset is the keys of a run, and what may be read from them. Making and
// checking a value cost one copy or comparison.
type Dataset struct {
	prefix    string
	names     string // of all keys, end to end
	bodyBytes int
	noise     []byte
	// updates counts each key's acknowledged updates. The clients are one
	// session, so a transaction that begins later must see them all.
	updates []atomic.Uint32
}

// NewDataset returns the keys that cfg describes.
func NewDataset(cfg *Config) *Dataset {
	names := make([]byte, cfg.Keys*nameBytes)
	for key := range cfg.Keys {
		for i, rest := nameBytes-1, key; i >= 0; i, rest = i-1, rest/len(nameDigits) {
			names[key*nameBytes+i] = nameDigits[rest%len(nameDigits)]
		}
	}
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], cfg.Seed)
	noise := make([]byte, noiseBytes+cfg.ValueBytes)
	_, _ = rand.NewChaCha8(seed).Read(noise) // documented never to fail
	return &Dataset{prefix: cfg.Prefix, names: string(names), bodyBytes: cfg.ValueBytes - headerBytes, noise: noise, updates: make([]atomic.Uint32, cfg.Keys)}
}

func (d *Dataset) name(i int) string { return d.names[i*nameBytes:][:nameBytes] }

// Len returns the number of keys.
func (d *Dataset) Len() int { return len(d.updates) }

// Key returns key i.
func (d *Dataset) Key(i int) string { return d.prefix + d.name(i) }

// span returns the range from key first to key last, with both.
func (d *Dataset) span(first, last int) client.Range {
	return client.Range{Start: d.Key(first), End: client.Key(d.Key(last)).End}
}

func (d *Dataset) body(i int, updates uint32) []byte {
	const goldenRatio = 0x9e3779b97f4a7c15
	offset := (uint64(updates)*maxKeys + uint64(i)) * goldenRatio >> 40 % noiseBytes
	return d.noise[offset:][:d.bodyBytes]
}

// AppendValue appends what key i holds after a number of updates.
func (d *Dataset) AppendValue(buf []byte, i int, updates uint32) []byte {
	buf = append(append(buf, mark...), d.name(i)...)
	return append(binary.BigEndian.AppendUint32(buf, updates), d.body(i, updates)...)
}

// check returns the number of updates in a value of key i, which must be no less
// than least.
func (d *Dataset) check(i int, value []byte, least uint32) (updates uint32, err error) {
	if !marked(d.name(i), value) {
		return 0, fmt.Errorf("%w: key %q holds %.24q, which was not written to it by this run", ErrWrongValue, d.Key(i), value)
	}
	switch updates = binary.BigEndian.Uint32(value[len(mark)+nameBytes:]); {
	case !bytes.Equal(value[headerBytes:], d.body(i, updates)):
		return 0, fmt.Errorf("%w: the bytes of key %q are damaged", ErrWrongValue, d.Key(i))
	case updates < least:
		return 0, fmt.Errorf("%w: key %q shows %d updates after %d were acknowledged", ErrWrongValue, d.Key(i), updates, least)
	}
	return updates, nil
}

// marked reports whether some run wrote value for the key of this name.
func marked(name string, value []byte) bool {
	return len(value) >= headerBytes && string(value[:len(mark)]) == mark && string(value[len(mark):][:nameBytes]) == name
}
