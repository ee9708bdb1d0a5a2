package client_test

import (
	"errors"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
)

func TestARelaxedReadAbortsOnlyOutsideItsBounds(t *testing.T) {
	t.Parallel()
	db, prefix := sharedDB(t)
	for name, tc := range map[string]struct {
		bounds []client.Bound
		want   error
	}{
		"age":         {[]client.Bound{client.Within(time.Hour)}, nil},
		"no age":      {[]client.Bound{client.Within(0)}, client.ErrConflict},
		"value":       {[]client.Bound{client.WithinValue(3600, 1)}, nil},
		"fast value":  {[]client.Bound{client.WithinValue(1, 1e9)}, client.ErrConflict},
		"drift alone": {[]client.Bound{client.Drift(0)}, nil},
		"every bound": {[]client.Bound{client.Drift(0), client.Within(time.Nanosecond)}, client.ErrConflict},
	} {
		put(t, db, prefix+"price", "1")
		tx := begin(t, db)
		if value, err := tx.GetRelaxed(prefix+"price", tc.bounds[0], tc.bounds[1:]...); string(value) != "1" {
			t.Fatalf("%s: read %q, %v", name, value, err)
		}
		must(t, tx.Put(prefix+"order", nil))
		put(t, db, prefix+"price", "2")
		if err := tx.Commit(); !errors.Is(err, tc.want) {
			t.Errorf("%s: the commit gave %v", name, err)
		}
	}

	tx := begin(t, db)
	wantError(t, fails(tx.GetRelaxed(prefix+"price", client.Within(-1))), nil, "negative")
	wantError(t, fails(tx.GetRelaxed(prefix+"price", client.WithinValue(1, 0))), nil, "more than zero")
	wantError(t, fails(tx.GetRelaxed(prefix+"none", client.Within(time.Hour))), client.ErrNotFound)
	wantIn(t, tx, prefix+"price", "2") // other reads stay exact
	must(t, tx.Put(prefix+"order", nil))
	put(t, db, prefix+"price", "3")
	wantError(t, tx.Commit(), client.ErrConflict)
}

func TestDriftIsCheckedAcrossSnapshots(t *testing.T) {
	r := startCached(t)
	a, b := r.prefix+"a", r.prefix+"b"
	put(t, r.writer, a, "old")
	for drift, want := range map[time.Duration]error{time.Hour: nil, time.Nanosecond: client.ErrConflict} {
		put(t, r.writer, a, "old")
		wantCached(t, r.db, a, "old")
		tx, group := begin(t, r.db), client.Drift(drift)
		must(t, fails(tx.GetRelaxed(a, group)))
		put(t, r.writer, a, "new")
		put(t, r.writer, b, drift.String())
		wantCached(t, r.db, b, drift.String())
		if value, err := tx.GetRelaxed(b, group); string(value) != drift.String() {
			t.Fatalf("b is %q, %v", value, err)
		}
		must(t, tx.Put(r.prefix+"sum", nil))
		if err := tx.Commit(); !errors.Is(err, want) {
			t.Errorf("with a drift of %v the commit gave %v", drift, err)
		}
	}
}
