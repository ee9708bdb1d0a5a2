// Package kv holds the data types of keys, versions and transactions, and the
// limits on them.
package kv

import (
	"time"

	"github.com/zeebo/xxh3"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Version counts committed updates. Version 0 is the empty database, and a
// snapshot is the state after the update with that version.
type Version uint64

// Time is log time, in nanoseconds since the Unix epoch. It goes back only when a wrong
// clock has been corrected.
type Time int64

// Add returns the time d after t.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Before reports whether t, a deadline, has passed at now. The zero deadline is never.
func (t Time) Before(now Time) bool { return t != 0 && t < now }

// Sooner returns the earlier of two deadlines.
func (t Time) Sooner(other Time) Time {
	if t == 0 || other.Before(t) {
		return other
	}
	return t
}

// ClockSlack is how far the clocks of two healthy machines are taken to differ.
const ClockSlack = time.Second

// ReadTime reads a time, which cannot be negative.
func ReadTime(r *codec.Reader) Time {
	t := Time(r.Uint())
	if t < 0 {
		r.Failf("a time past the year 2262")
	}
	return t
}

// Hash is the fixed function under which reads are certified and keys are
// partitioned. It is part of the log format.
func Hash(key []byte) uint64 { return xxh3.Hash(key) }

// HashString is Hash for a string.
func HashString(key string) uint64 { return xxh3.HashString(key) }

// Presence says what a read found.
type Presence uint8

// The values are part of the wire format.
const (
	// Unanswered means "ask again": the reply had no room for the item.
	Unanswered Presence = iota
	Present
	Absent
	// NotHeld means that the vnode asked does not have the key at that
	// snapshot. It says nothing about whether the key exists.
	NotHeld
)

// Item is the result of reading one key at a snapshot.
type Item struct {
	Presence Presence
	Value    []byte
	// From and Until bound, inclusively, the versions over which the result
	// is known to hold. For a present key, From is the version that wrote it.
	From, Until Version
	// Newest says that the serving node knew of no later write. Until is then
	// the version that it had applied.
	Newest bool
	// Deadline is when a present key expires, or 0.
	Deadline Time
}

// Answered reports whether the item settles the read.
func (it *Item) Answered() bool { return it.Presence == Present || it.Presence == Absent }

// Encode writes the item.
func (it *Item) Encode(w *codec.Writer) {
	w.Array(6)
	w.Uint(uint64(it.Presence))
	w.Bytes(it.Value)
	w.Uint(uint64(it.From))
	w.Uint(uint64(it.Until))
	w.Bool(it.Newest)
	w.Uint(uint64(it.Deadline))
}

// Decode reads the item. Value points into the input.
func (it *Item) Decode(r *codec.Reader) {
	extra := r.Struct(6)
	it.Presence = Presence(r.Int(int(NotHeld)))
	it.Value = r.Bytes()
	it.From = Version(r.Uint())
	it.Until = Version(r.Uint())
	it.Newest = r.Bool()
	it.Deadline = ReadTime(r)
	r.Skip(extra)
}

// CopyValue returns a copy of value that is never nil, in room's memory if it fits.
func CopyValue(room, value []byte) []byte {
	if room == nil {
		room = []byte{}
	}
	return append(room[:0], value...)
}

// Row is a live key as of some snapshot, with the version that wrote it.
type Row struct {
	Key, Value []byte
	Version    Version
	Deadline   Time // 0 if it never expires
}

// Encode writes the row.
func (row *Row) Encode(w *codec.Writer) {
	w.Array(4)
	w.Bytes(row.Key)
	w.Bytes(row.Value)
	w.Uint(uint64(row.Version))
	w.Uint(uint64(row.Deadline))
}

// Decode reads the row. Key and Value point into the input.
func (row *Row) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	row.Key = r.Bytes()
	row.Value = r.Bytes()
	row.Version = Version(r.Uint())
	row.Deadline = ReadTime(r)
	r.Skip(extra)
	r.Fail(CheckKey(len(row.Key)))
	r.Fail(CheckValue(len(row.Value)))
}

// Checksum identifies the row. The sum of checksums over a set of rows does
// not depend on their order, so stores of any layout can be compared.
func (row *Row) Checksum() uint64 {
	return xxh3.HashSeed(row.Value, xxh3.HashSeed(row.Key, uint64(row.Version))+uint64(row.Deadline))
}
