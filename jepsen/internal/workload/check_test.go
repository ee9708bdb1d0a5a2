package workload

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/history"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// Spans are of process 0, in seconds.
func spanOf(o history.Outcome, began, ended int) span {
	return span{Outcome: outcome(o), Began: time.Duration(began) * time.Second, Ended: time.Duration(ended) * time.Second}
}

func ok(began, ended int) span      { return spanOf(history.OK, began, ended) }
func failed(began, ended int) span  { return spanOf(history.Failed, began, ended) }
func unknown(began, ended int) span { return spanOf(history.Unknown, began, ended) }

func (s span) by(process int) span {
	s.Process = process
	return s
}

var atTheEnd = ok(100, 101).by(99)

// A verdictCase wants "valid", "undecided", or the kinds of the anomalies.
type verdictCase[Op any] struct {
	name, want string
	ops        []Op
}

func judge[Op any](t *testing.T, build func([]Op) Workload, cases []verdictCase[Op]) {
	for _, tc := range cases {
		t.Run(tc.name, func(t *testing.T) {
			w := build(tc.ops)
			var text strings.Builder
			var written []json.RawMessage
			if err := errors.Join(w.WriteHistory(&text), json.Unmarshal([]byte(text.String()), &written)); err != nil || len(written) != len(tc.ops) {
				t.Errorf("wrote %d of %d operations: %v", len(written), len(tc.ops), err)
			}
			wantVerdict(t, w.Check(), tc.want)
		})
	}
}

func wantVerdict(t *testing.T, check verdict.Check, want string) {
	t.Helper()
	got := check.Verdict().String()
	if check.Verdict() == verdict.Invalid {
		got = strings.Join(check.Kinds(), " ")
	}
	if got != want {
		t.Errorf("want %s, got %v", want, check)
	}
}

func TestBank(t *testing.T) {
	move := func(s span, amount int64) bankOp {
		return bankOp{span: s, Transfer: true, From: 0, To: 1, Amount: amount}
	}
	audit := func(s span, first, second int64) bankOp {
		return bankOp{span: s, Balances: append([]int64{first, second}, slices.Repeat([]int64{opening}, accounts-2)...), Final: s == atTheEnd}
	}
	history := func(ops ...bankOp) []bankOp { return append(ops, move(ok(1, 2), 3), audit(ok(3, 4), 7, 13)) }
	judge(t, func(ops []bankOp) Workload { return &bank{journal: journal[bankOp]{ops: ops}} }, []verdictCase[bankOp]{
		{"a transfer", "valid", history(audit(atTheEnd, 7, 13))},
		{"unknown took effect", "valid", history(move(unknown(5, 6), 2), audit(atTheEnd, 5, 15))},
		{"unknown did not", "valid", history(move(unknown(5, 6), 2), audit(atTheEnd, 7, 13))},
		{"a failed audit is no evidence", "valid", history(audit(failed(5, 6), 1, 1), audit(atTheEnd, 7, 13))},
		{"half a transfer", "wrong-total", history(audit(ok(1, 2), 7, 10), audit(atTheEnd, 7, 13))},
		{"overdraft", "overdraft", history(audit(ok(5, 6), -1, 21), audit(atTheEnd, 7, 13))},
		{"lost transfer", "wrong-balance", history(audit(atTheEnd, 10, 10))},
		{"applied twice", "wrong-balance", history(audit(atTheEnd, 4, 16))},
		{"failed took effect", "wrong-balance", history(move(failed(5, 6), 2), audit(atTheEnd, 5, 15))},
		{"no final read", "undecided", history()},
		{"no commit", "undecided", []bankOp{audit(ok(1, 2), 10, 10), audit(atTheEnd, 10, 10)}},
	})
}

func TestRegister(t *testing.T) {
	write := func(s span, n int64) registerOp { return registerOp{span: s, Writes: true, Wrote: n} }
	read := func(s span, n int64) registerOp {
		return registerOp{span: s, Reads: true, Saw: n, Final: s == atTheEnd}
	}
	swap := func(s span, old, n int64) registerOp {
		return registerOp{span: s, Reads: true, Saw: old, Writes: true, Wrote: n}
	}
	history := func(ops ...registerOp) []registerOp { return append(ops, write(ok(1, 2), 1), read(ok(3, 4), 1)) }
	const illegal = "not-linearizable"
	judge(t, func(ops []registerOp) Workload { return &registers{journal: journal[registerOp]{ops: ops}} }, []verdictCase[registerOp]{
		{"overlap", "valid", history(write(ok(5, 9), 2), read(ok(6, 7), 1), read(atTheEnd, 2))},
		{"unknown takes effect late", "valid", history(write(unknown(5, 6), 2), read(ok(7, 8), 1), read(atTheEnd, 2))},
		{"unknown delete", "valid", history(write(unknown(5, 6), 0), read(atTheEnd, 0))},
		{"unknown seen only by an unknown swap", "valid", history(write(unknown(5, 6), 2), swap(unknown(7, 8), 2, 3), read(atTheEnd, 3))},
		{"keys are apart", "valid", history(registerOp{span: ok(5, 6), Key: 1, Reads: true}, read(atTheEnd, 1))},
		{"stale read", illegal, history(write(ok(5, 6), 2), read(ok(7, 8), 1), read(atTheEnd, 2))},
		{"lost write", illegal, history(read(atTheEnd, 0))},
		{"failed took effect", illegal, history(write(failed(5, 6), 2), read(atTheEnd, 2))},
		{"two swaps of one value", illegal, history(swap(ok(5, 8), 1, 2), swap(ok(6, 7), 1, 3), read(atTheEnd, 3))},
		{"unknown swap of a replaced value", illegal, history(write(ok(5, 6), 2), swap(unknown(7, 8), 1, 3), read(atTheEnd, 3))},
		{"unknown applied twice", illegal, history(write(unknown(5, 6), 2), read(ok(7, 8), 2), write(ok(9, 10), 3), read(atTheEnd, 2))},
		{"no final read", "undecided", history()},
	})
}

func TestCounters(t *testing.T) {
	add := func(s span, n int64) counterOp { return counterOp{span: s, Increment: true, Value: n} }
	strict := func(s span, n int64) counterOp { return counterOp{span: s, Value: n, Final: s == atTheEnd} }
	read := func(s span, n int64) counterOp { return counterOp{span: s, Value: n, MaxStale: defaultStale} }
	after := func(s span, seen, n int64) counterOp {
		return counterOp{span: s, Value: n, MaxStale: time.Hour, After: seen}
	}
	history := func(final int64, ops ...counterOp) []counterOp {
		return append(ops, add(ok(1, 2), 1), strict(ok(3, 4), 1), strict(atTheEnd, final))
	}
	judge(t, func(ops []counterOp) Workload {
		return &sessions{counters: counters{journal: journal[counterOp]{ops: ops}}}
	}, []verdictCase[counterOp]{
		{"unknown took effect", "valid", history(3, add(unknown(5, 6), 2), read(ok(7, 8), 1), add(ok(9, 10), 3))},
		{"unknown did not", "valid", history(2, add(unknown(5, 6), 2), add(ok(7, 8), 2))},
		{"failed before reading", "valid", history(1, add(failed(5, 6), 0))},
		{"stale within the bound", "valid", history(1, read(ok(7, 20).by(1), 0))},
		{"concurrent in one session", "valid", history(2, add(ok(5, 7), 2), read(ok(6, 8), 1))},
		{"token honoured", "valid", history(1, after(ok(3, 4).by(1), 1, 1))},

		{"one value twice", "lost-update", history(2, add(ok(5, 8), 2), add(ok(6, 7).by(1), 2))},
		{"applied, and run again", "extra-increment", history(3, add(ok(5, 6), 3))},
		{"unknown applied twice", "extra-increment", history(3, add(unknown(5, 6), 2))},
		{"failed took effect", "extra-increment", history(2, add(failed(5, 6), 2))},
		{"read ahead of its write", "future-read", history(2, read(ok(5, 6).by(1), 2), add(ok(7, 8), 2))},
		{"lost at the end", "lost-write", history(0)},
		{"stale strict read", "stale-read", history(1, strict(ok(3, 4).by(1), 0))},
		{"stale past the bound", "stale-read", history(1, read(ok(8, 9).by(1), 0))},
		{"own write", "missed-own-write", history(1, read(ok(5, 6), 0))},
		{"going back", "non-monotonic-read", history(1, read(ok(3, 4).by(1), 1), read(ok(5, 6).by(1), 0))},
		{"token ignored", "behind-token", history(1, after(ok(3, 4).by(1), 1, 0))},
		{"nothing", "undecided", nil},
	})
}

func TestSet(t *testing.T) {
	add := func(s span) setOp { return setOp{span: s, Action: setAdd} }
	remove := func(s span) setOp { return setOp{span: s, Action: setRemove} }
	find := func(s span, found bool) setOp {
		return setOp{span: s, Action: setFind, Found: found, Final: s == atTheEnd}
	}
	history := func(ops ...setOp) []setOp {
		return append(ops, setOp{span: ok(1, 2), Action: setAdd, Element: 1}, setOp{span: ok(3, 4), Action: setFind, Element: 1, Found: true})
	}
	judge(t, func(ops []setOp) Workload { return &set{journal: journal[setOp]{ops: ops}} }, []verdictCase[setOp]{
		{"added and removed", "valid", history(add(ok(1, 3)), find(ok(2, 4), false), remove(ok(5, 8)), find(ok(6, 7), true), find(atTheEnd, false))},
		{"unknown takes effect late", "valid", history(add(unknown(1, 2)), find(ok(3, 4), false), find(atTheEnd, true))},
		{"unknown removal", "valid", history(add(ok(1, 2)), remove(unknown(3, 4)), find(ok(5, 6), true), find(atTheEnd, false))},
		{"lost", "lost-write", history(add(ok(1, 2)), find(atTheEnd, false))},
		{"unknown, seen and lost", "lost-write", history(add(unknown(1, 2)), find(ok(3, 4), true), find(atTheEnd, false))},
		{"gone before its removal", "lost-write", history(add(ok(1, 2)), find(ok(3, 4), false), remove(ok(5, 6)))},
		{"failed removal took effect", "lost-write", history(add(ok(1, 2)), remove(failed(3, 4)), find(atTheEnd, false))},
		{"failed addition took effect", "failed-write-applied", history(add(failed(1, 2)), find(atTheEnd, true))},
		{"added twice", "resurrected", history(add(ok(1, 2)), remove(ok(3, 4)), find(atTheEnd, true))},
		{"from nowhere", "unwritten", history(find(atTheEnd, true))},
		{"no final read", "undecided", history()},
	})
}

func TestBallast(t *testing.T) {
	read := func(s span, value []byte) ballastOp {
		return ballastOp{span: s, Stamp: stampOf(0, value), Final: s == atTheEnd}
	}
	history := func(final []byte, ops ...ballastOp) []ballastOp {
		return append(ops, ballastOp{span: ok(1, 2), Write: true}, read(ok(3, 4), ballastValue(0, 0)), read(atTheEnd, final))
	}
	torn := slices.Concat(ballastValue(0, 0)[:ballastBytes/2], ballastValue(0, 1)[ballastBytes/2:])
	judge(t, func(ops []ballastOp) Workload { return &ballast{journal: journal[ballastOp]{ops: ops}} }, []verdictCase[ballastOp]{
		{"unknown took effect", "valid", history(ballastValue(0, 1), ballastOp{span: unknown(5, 6), Write: true, Stamp: 1})},
		{"failed took effect", "failed-write-applied", history(ballastValue(0, 1), ballastOp{span: failed(5, 6), Write: true, Stamp: 1})},
		{"missing", "damaged-value", history(nil)},
		{"torn", "damaged-value", history(torn)},
		{"another key's", "damaged-value", history(ballastValue(1, 0))},
	})
}

func TestAppendHoldsOnlyStrictReadsToRealTime(t *testing.T) {
	for _, tc := range []struct {
		strict, finished bool
		want             string
	}{{false, true, "valid"}, {false, false, "undecided"}, {true, false, "G-single-realtime"}} {
		w := newAppend(time.Now()).(*appends)
		w.finished = tc.finished
		w.recorder.Invoke(0, history.Append(0, 1))
		w.recorder.OK(0, history.Append(0, 1))
		if tc.strict {
			w.recorder.InvokeStrict(1, history.Read(0))
		} else {
			w.recorder.Invoke(1, history.Read(0))
		}
		w.recorder.OK(1, history.Read(0))
		wantVerdict(t, w.Check(), tc.want)
	}
}

func TestOnlyOutcomeUnknownIsUnknown(t *testing.T) {
	_, garbled := decodeList("append/1", []byte("append/2=\x02"))
	_, truncated := decodeList("append/1", []byte("append/1=\x80"))
	for _, tc := range []struct {
		err     error
		outcome history.Outcome
		want    string
	}{
		{nil, history.OK, "valid"},
		{fmt.Errorf("%w: timed out", client.ErrOutcomeUnknown), history.Unknown, "valid"},
		{client.ErrUnavailable, history.Failed, "valid"},
		{client.ErrTooOld, history.Failed, "valid"},
		{client.ErrClusterChanged, history.Failed, "unexpected-error"},
		{garbled, history.Failed, "unexpected-error"},
		{truncated, history.Failed, "unexpected-error"},
	} {
		c := &Client{Meter: NewMeter(time.Now(), time.Second)}
		if got := history.Outcome(c.attempt(Update, func() error { return tc.err }).Outcome); got != tc.outcome {
			t.Errorf("%v: got %v, want %v", tc.err, got, tc.outcome)
		}
		wantVerdict(t, c.Meter.Check(), tc.want)
	}
}

func TestHistogramQuantiles(t *testing.T) {
	var h Histogram
	for ms := range 1000 {
		h.Add(time.Duration(ms+1) * time.Millisecond)
	}
	for q, want := range map[float64]time.Duration{0.5: 500 * time.Millisecond, 0.99: 990 * time.Millisecond} {
		if got := h.Quantile(q); (got - want).Abs() > want/10 {
			t.Errorf("quantile %v is %v, want about %v", q, got, want)
		}
	}
}
