package mvstore

import (
	"math"
	"sync/atomic"
	"unsafe"

	"github.com/ramdur/ramdur/internal/data/kv"
)

// chain is the held run of one key's versions. With small values chains are most of a
// vnode's memory, so one is packed into 48 bytes: the key and the newest value are each a
// pointer and a short length, which only this file puts together.
type chain struct {
	keyData   *byte
	valueData *byte      // nil for a delete
	written   kv.Version // the newest version
	extra     *extra     // nil for most keys

	valueLen uint32
	// valueSpare is what the allocator added to the value, which is less than a page.
	valueSpare uint16
	keyLen     uint16

	uses      atomic.Uint32
	partition uint16
	// born says that the key was absent from the table's floor until the
	// oldest version here.
	born  bool
	place place // the writer's alone
}

// extra is what a chain has only if it has several versions, or a deadline.
type extra struct {
	older    []version // ascending
	deadline kv.Time   // of the newest version
}

// newChain copies the key.
func newChain(key []byte, v version) *chain {
	if len(key) > math.MaxUint16 {
		panic("mvstore: a key is far longer than kv.MaxKeyBytes")
	}
	c := &chain{keyData: unsafe.StringData(string(key)), keyLen: uint16(len(key))}
	c.set(nil, v)
	return c
}

func (c *chain) key() string   { return unsafe.String(c.keyData, c.keyLen) }
func (c *chain) value() []byte { return unsafe.Slice(c.valueData, c.valueLen) }
func (c *chain) deleted() bool { return c.valueData == nil }

func (c *chain) deadline() kv.Time {
	if c.extra == nil {
		return 0
	}
	return c.extra.deadline
}

func (c *chain) older() []version {
	if c.extra == nil {
		return nil
	}
	return c.extra.older
}

func (c *chain) newest() version {
	allocated := unsafe.Slice(c.valueData, int(c.valueLen)+int(c.valueSpare))
	return version{value: allocated[:c.valueLen], at: c.written, deadline: c.deadline()}
}

// set replaces all of the versions.
func (c *chain) set(older []version, newest version) {
	value := newest.value
	c.valueData, c.valueLen, c.valueSpare = unsafe.SliceData(value), uint32(len(value)), uint16(cap(value)-len(value))
	c.written = newest.at
	if len(older) == 0 {
		older = nil // lets go of its array
	}
	switch {
	case older == nil && newest.deadline == 0:
		c.extra = nil
	case c.extra == nil:
		c.extra = &extra{older, newest.deadline}
	default:
		*c.extra = extra{older, newest.deadline}
	}
}
