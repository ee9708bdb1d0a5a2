package client_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/ramdur/ramdur/client"
)

func TestIncrement(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	most, least := fmt.Sprint(int64(math.MaxInt64)), fmt.Sprint(int64(math.MinInt64))
	for i, test := range []struct {
		before string
		delta  int64
		after  string
		err    error
	}{
		{missing, 5, "5", nil},
		{missing, 0, "0", nil},
		{missing, math.MinInt64, least, nil},
		{"007", -10, "-3", nil},
		{"9223372036854775806", 1, most, nil},
		{most, math.MinInt64, "-1", nil},
		{least, 0, least, nil},
		{most, 1, most, client.ErrOverflow},
		{least, -1, least, client.ErrOverflow},
		{least, math.MinInt64, least, client.ErrOverflow},
		{"9223372036854775808", -1, "9223372036854775808", client.ErrNotInteger},
		{"", 1, "", client.ErrNotInteger},
		{"1.5", 1, "1.5", client.ErrNotInteger},
		{" 1", 1, " 1", client.ErrNotInteger},
		{"0x10", 1, "0x10", client.ErrNotInteger},
	} {
		key := fmt.Sprint(p, i)
		if test.before != missing {
			put(t, db, key, test.before)
		}
		sum, err := db.Increment(within(t), key, test.delta)
		if !errors.Is(err, test.err) || err == nil && fmt.Sprint(sum) != test.after {
			t.Errorf("%q%+d is %d, with error %v", test.before, test.delta, sum, err)
		}
		wantStored(t, db, key, test.after)
	}
}

func TestFailedIncrementFailsTheCommit(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	tx := begin(t, db)
	must(t, errors.Join(fails(tx.Increment(p, math.MaxInt64-1)), fails(tx.Increment(p, 1))))
	wantError(t, fails(tx.Increment(p, 1)), client.ErrOverflow, "9223372036854775807+1")
	wantError(t, tx.Commit(), client.ErrOverflow)
	wantStored(t, db, p, missing)
}

func TestEachIncrementGetsASumOfItsOwn(t *testing.T) {
	t.Parallel()
	db, p := sharedDB(t)
	ctx, sums := within(t), make([]int64, 64)
	must(t, together(len(sums), func(i int) (err error) {
		sums[i], err = db.Increment(ctx, p, 1)
		return err
	}))
	slices.Sort(sums)
	for i, sum := range sums {
		if sum != int64(i+1) {
			t.Fatalf("the sums are %v", sums)
		}
	}
}
