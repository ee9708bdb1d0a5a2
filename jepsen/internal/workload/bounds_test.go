package workload

import (
	"testing"
	"time"
)

func TestRelaxedBounds(t *testing.T) {
	counted := []counterOp{
		{span: ok(0, 1), Increment: true, Value: 1},
		{span: ok(10, 11), Increment: true, Value: 2},
		{span: ok(20, 21), Key: 1, Increment: true, Value: 1},
		{span: ok(22, 23), Value: 2},
		{span: atTheEnd, Value: 2, Final: true},
	}
	for _, tc := range []struct {
		kind          boundKind
		seconds, jump int
		want          string
	}{
		{byAge, 20, 0, "valid"}, {byAge, 18, 0, "age-bound"}, {byAge, 18, 25, "valid"}, {byAge, 18, 40, "age-bound"},
		{byValue, 10, 0, "valid"}, {byValue, 8, 0, "value-bound"},
		{byDrift, 10, 0, "valid"}, {byDrift, 8, 0, "drift-bound"},
	} {
		w := &relaxed{steadyUntil: time.Duration(tc.jump) * time.Second}
		w.ops = counted
		w.readers.add(relaxedOp{span: ok(30, 31), Kind: tc.kind, Bound: time.Duration(tc.seconds) * time.Second, Saw: [2]int64{1, 1}})
		wantVerdict(t, w.Check(), tc.want)
	}
}

func TestRedisCounter(t *testing.T) {
	incr := func(s span, value int64) counterOp { return counterOp{span: s, Increment: true, Value: value} }
	read := func(s span, value int64) counterOp { return counterOp{span: s, Value: value} }
	final := func(value int64) counterOp { return counterOp{span: atTheEnd, Value: value, Final: true} }
	judge(t, func(ops []counterOp) Workload { return &laneCounters{journal: journal[counterOp]{ops: ops}} }, []verdictCase[counterOp]{
		{"an unknown one counts", "valid", []counterOp{incr(ok(0, 1), 1), incr(unknown(2, 3), 0), read(ok(4, 5), 1), final(2)}},
		{"a failed one counts", "extra-increment", []counterOp{incr(ok(0, 1), 1), incr(failed(2, 3), 0), read(ok(4, 5), 1), final(2)}},
		{"one value twice", "lost-update", []counterOp{incr(ok(0, 2), 1), incr(ok(1, 3), 1), read(ok(4, 5), 1), final(1)}},
		{"behind another reader", "stale-read", []counterOp{incr(ok(0, 9), 1), read(ok(1, 2), 1), read(ok(3, 4).by(1), 0), final(1)}},
	})
}
