package checkpoint

import (
	"bytes"
	"cmp"
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// View is the database as of one log entry. It stays the same however long it
// is open, even through collection and state transfer, at the price of the
// files it keeps from being deleted. It is for one goroutine at a time.
type View struct {
	// State has index 0 if the database has no state.
	State cluster.State

	db         *DB
	it         *pebble.Iterator
	generation int
	hurried    bool // so that it does not give way to commits
}

// View returns the database as it is now. The caller closes it.
func (db *DB) View() (*View, error) {
	db.replacing.RLock()
	defer db.replacing.RUnlock()
	view, err := db.view()
	db.halt(err)
	return view, nil
}

func (db *DB) view() (*View, error) {
	it, err := db.pebble.NewIter(nil)
	if err != nil {
		return nil, err
	}
	v := &View{db: db, it: it, generation: db.generation}
	if it.First() {
		err = errors.Join(v.decode(positionKey, &v.State.Position), v.decode(configKey, &v.State.Config))
	}
	if err = errors.Join(err, it.Error()); err != nil {
		return nil, errors.Join(err, it.Close())
	}
	return v, nil
}

func (v *View) decode(key []byte, into codec.Decodable) error {
	if !v.it.SeekGE(key) || !bytes.Equal(v.it.Key(), key) {
		return cmp.Or(v.it.Error(), errors.New("the cluster's state is missing"))
	}
	return codec.Unmarshal(v.db.raw(v.it), into)
}

// Close releases the view.
func (v *View) Close() error { return v.it.Close() }

// stepKeys are visited between two chances to rest.
const stepKeys = 64

// each calls visit with the iterator at every key from first up to end.
func (v *View) each(ctx context.Context, first, end []byte, visit func() error) error {
	n := 0
	for ok := v.it.SeekGE(first); ok && bytes.Compare(v.it.Key(), end) < 0; ok = v.it.Next() {
		if n++; n%1024 == 0 && ctx.Err() != nil {
			return ctx.Err()
		}
		if n%stepKeys == 0 && !v.hurried {
			v.db.dir.FS.Pace.Step()
		}
		if err := visit(); err != nil {
			return err
		}
	}
	v.db.halt(v.it.Error())
	return nil
}

// Window calls load with each chunk of the certification window, in order.
func (v *View) Window(load func(records []byte) error) error {
	return v.each(context.Background(), windowKey(0), endOfWindow, func() error { return load(v.db.raw(v.it)) })
}

// Rows visits, in key order, the keys in a range that are live at snapshot and that
// want accepts; a nil want accepts all. A row is valid only during its visit.
func (v *View) Rows(ctx context.Context, snapshot kv.Version, keys kv.Range, want func(key []byte) bool, visit func(*kv.Row) error) error {
	if err := checkSnapshot(snapshot, v.State.Position.Horizon, v.State.Position.Version); err != nil {
		return err
	}
	var settled []byte // the prefix of the last key whose version was found
	var row kv.Row
	r := codec.NewReader(nil)
	first, end := rowBounds(keys)
	return v.each(ctx, first, end, func() error {
		prefix, version, deadline := splitRowKey(v.it.Key())
		if version > snapshot || bytes.Equal(prefix, settled) {
			return nil
		}
		settled = append(settled[:0], prefix...)
		if row.Key = appendKey(row.Key[:0], prefix); want != nil && !want(row.Key) {
			return nil
		}
		value, live := v.db.value(v.it, r)
		if !live {
			return nil
		}
		row.Value, row.Version, row.Deadline = value, version, deadline
		return visit(&row)
	})
}
