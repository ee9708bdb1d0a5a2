package workload

import (
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
)

func TestPhantom(t *testing.T) {
	enter := func(s span, guest int64) phantomOp { return phantomOp{span: s, Guest: guest} }
	scan := func(s span, guests []int64, seats ...int64) phantomOp {
		return phantomOp{span: s, Seen: guests, Seats: seats, Final: s == atTheEnd}
	}
	history := func(ops ...phantomOp) []phantomOp { return append(ops, scan(ok(0, 1), nil), enter(ok(1, 4), 7)) }
	judge(t, func(ops []phantomOp) Workload { return &phantom{journal: journal[phantomOp]{ops: ops}} }, []verdictCase[phantomOp]{
		{"one of two is seated", "valid", history(enter(failed(2, 3), 8), scan(atTheEnd, []int64{7}, 1))},
		{"unknown took effect", "valid", history(enter(unknown(5, 6), 8), scan(atTheEnd, []int64{7, 8}, 1, 2))},
		{"both take the first seat", "phantom", history(enter(ok(2, 3), 8), scan(atTheEnd, []int64{7, 8}, 1, 1))},
		{"a guest is lost", "missed-row", history(scan(atTheEnd, nil))},
		{"a failed guest is there", "failed-write-applied", history(enter(failed(5, 6), 8), scan(atTheEnd, []int64{7, 8}, 1, 2))},
		{"no final scan", "undecided", history()},
	})
}

func TestExpiry(t *testing.T) {
	find := func(s span, found bool) expiryOp {
		return expiryOp{span: s, Action: expiryFind, Found: found, Final: s == atTheEnd}
	}
	persist := func(s span) expiryOp { return expiryOp{span: s, Action: expiryPersist, Found: true} }
	history := func(ops ...expiryOp) []expiryOp {
		return append(ops, expiryOp{span: ok(1, 2), Action: expiryPut, TTL: 10 * time.Second}, find(ok(2, 3), true))
	}
	build := func(wrong ...Period) func([]expiryOp) Workload {
		return func(ops []expiryOp) Workload {
			return &expiry{journal: journal[expiryOp]{ops: ops}, wrongClocks: wrong}
		}
	}
	early := func() []expiryOp { return history(find(ok(8, 9), false), find(atTheEnd, false)) }
	judge(t, build(Period{50 * time.Second, 60 * time.Second}), []verdictCase[expiryOp]{
		{"on time", "valid", history(find(ok(10, 11), false), find(atTheEnd, false))},
		{"persists", "valid", history(persist(ok(4, 5)), find(atTheEnd, true))},
		{"may persist", "valid", history(persist(unknown(4, 5)), find(atTheEnd, false))},
		{"early", "expired-early", early()},
		{"never", "never-expired", history(persist(failed(4, 5)), find(atTheEnd, true))},
		{"after renewal", "expired-after-renewal", history(persist(ok(4, 5)), find(atTheEnd, false))},
		{"comes back", "resurrected", history(find(ok(12, 13), false), find(ok(14, 15), true), find(atTheEnd, false))},
	})
	judge(t, build(Period{5 * time.Second, 6 * time.Second}), []verdictCase[expiryOp]{{"early by a wrong clock", "valid", early()}})
}

func TestWatch(t *testing.T) {
	watched := func(s span, from int64, numbers ...int64) watchOp {
		op := watchOp{span: s, From: from, Final: s == atTheEnd}
		for _, n := range numbers {
			op.take(client.Change{Writes: watchWrites(n)})
		}
		return op
	}
	torn := watched(ok(3, 4), 4)
	torn.take(client.Change{Writes: watchWrites(5)[1:]})
	history := func(op watchOp) []watchOp {
		return []watchOp{op, {span: ok(1, 2), Write: true}, watched(atTheEnd, 9, 10)}
	}
	judge(t, func(ops []watchOp) Workload { return &watch{journal: journal[watchOp]{ops: ops}} }, []verdictCase[watchOp]{
		{"in order", "valid", history(watched(ok(3, 4), 4, 5, 6, 7))},
		{"gap", "watch-gap", history(watched(ok(3, 4), 4, 5, 7))},
		{"gap after the scan", "watch-gap", history(watched(ok(3, 4), 4, 6))},
		{"repeat", "watch-repeat", history(watched(ok(3, 4), 4, 5, 5))},
		{"torn", "torn-change", history(torn)},
	})
}
