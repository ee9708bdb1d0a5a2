package workload

import (
	"context"
	"errors"
	"sync"

	"github.com/ramdur/ramdur/client"
)

// Store is a system under test, as one client sees it. A missing key has a nil value,
// and no value may be used after the function that is given it has returned.
type Store interface {
	// Read reads keys in one transaction, with a round trip for each or, together,
	// one for all.
	Read(ctx context.Context, keys []string, together bool, use func(i int, value []byte) error) error
	// Update reads a key and replaces it if it is unchanged, until that succeeds.
	Update(ctx context.Context, key string, change func(value []byte) ([]byte, error)) error
	// Put writes keys without reading them.
	Put(ctx context.Context, keys []string, values [][]byte) error
}

// Library is RAM-DUR as a Store and a Counter. This file is also compiled alone against
// released libraries; see bench/internal/released.
type Library struct {
	DB      *client.DB
	Options []client.TxOption
	// Allocate reads with Get, where AppendValue would use a buffer again.
	Allocate bool
}

// buffers are what values are read into.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Read implements Store.
func (l Library) Read(ctx context.Context, keys []string, together bool, use func(int, []byte) error) error {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	return l.DB.View(ctx, func(tx *client.Tx) (err error) {
		var values [][]byte
		if together {
			values, err = tx.GetMany(keys)
		}
		for i := 0; i < len(keys) && err == nil; i++ {
			var value []byte
			if together {
				value = values[i]
			} else if value, err = l.get(tx, keys[i], buf); err != nil {
				break
			}
			err = use(i, value)
		}
		return err
	}, l.Options...)
}

// Update implements Store.
func (l Library) Update(ctx context.Context, key string, change func([]byte) ([]byte, error)) error {
	buf := buffers.Get().(*[]byte)
	defer buffers.Put(buf)
	return l.DB.Update(ctx, func(tx *client.Tx) error {
		value, err := l.get(tx, key, buf)
		if err == nil {
			value, err = change(value)
		}
		if err != nil {
			return err
		}
		return tx.Put(key, value)
	}, l.Options...)
}

// Put implements Store.
func (l Library) Put(ctx context.Context, keys []string, values [][]byte) error {
	return l.DB.Update(ctx, func(tx *client.Tx) (err error) {
		for i := 0; i < len(keys) && err == nil; i++ {
			err = tx.Put(keys[i], values[i])
		}
		return err
	})
}

// Increment implements Counter.
func (l Library) Increment(ctx context.Context, key string) (int64, error) {
	return l.DB.Increment(ctx, key, 1)
}

func (l Library) get(tx *client.Tx, key string, buf *[]byte) (value []byte, err error) {
	if l.Allocate {
		value, err = tx.Get(key)
	} else {
		value, err = tx.AppendValue((*buf)[:0], key)
		*buf = value
	}
	if errors.Is(err, client.ErrNotFound) {
		return nil, nil
	}
	return value, err
}
