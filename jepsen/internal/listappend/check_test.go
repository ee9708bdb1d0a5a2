package listappend

import (
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

const x, y, z = 1, 2, 3

var (
	add    = history.Append
	get    = history.Read
	models = []Model{Serializable, StrongSessionSerializable, RAMDUR, StrictSerializable}
)

// action is one line of a scripted history.
type action func(*history.Recorder)

func script(actions ...action) history.History {
	rec := history.NewRecorder(time.Now())
	for _, act := range actions {
		act(rec)
	}
	return rec.History()
}

func begin(p int, ops ...history.Op) action {
	return func(r *history.Recorder) { r.Invoke(p, ops...) }
}

func end(p int, ops ...history.Op) action {
	return func(r *history.Recorder) { r.OK(p, ops...) }
}

func ok(p int, ops ...history.Op) action {
	return func(r *history.Recorder) { r.Invoke(p, ops...); r.OK(p, ops...) }
}

func strict(p int, ops ...history.Op) action {
	return func(r *history.Recorder) { r.InvokeStrict(p, ops...); r.OK(p, ops...) }
}

func fail(p int, ops ...history.Op) action {
	return func(r *history.Recorder) { r.Invoke(p, ops...); r.Fail(p) }
}

func info(p int, ops ...history.Op) action {
	return func(r *history.Recorder) { r.Invoke(p, ops...); r.Info(p) }
}

func expect(t *testing.T, h history.History, model Model, names ...string) Result {
	t.Helper()
	want := Valid
	if len(names) > 0 {
		want = Invalid
	}
	got := Check(h, model)
	if got.Verdict != want || !slices.Equal(got.Names(), names) {
		t.Fatalf("want %v %v; got %v", want, names, got)
	}
	return got
}

// Each history is valid under the models weaker than from, and has exactly the
// named anomalies under the rest.
func TestAnomalies(t *testing.T) {
	for _, tc := range []struct {
		name string
		from Model
		want string
		h    history.History
	}{
		{"interleaved writes", Serializable, "G0", script(
			ok(0, add(x, 1), add(y, 1)), ok(1, add(x, 2), add(y, 2)), ok(2, get(x, 1, 2), get(y, 2, 1)))},
		{"write between another's writes", Serializable, "G0", script(
			ok(0, add(x, 1), add(x, 3)), ok(1, add(x, 2)), ok(2, get(x, 1, 2, 3)))},
		{"aborted read", Serializable, "G1a", script(
			fail(0, add(x, 1)), ok(1, get(x, 1)))},
		{"aborted read that no later read repeats", Serializable, "G1a", script(
			fail(0, add(x, 1)), ok(1, get(x, 1)), ok(0, add(x, 2)), ok(1, get(x, 2)))},
		{"intermediate read", Serializable, "G1b", script(
			ok(0, add(x, 1), add(x, 2)), ok(1, get(x, 1)))},
		{"intermediate read of an unknown writer", Serializable, "G1b", script(
			info(0, add(x, 1), add(x, 2)), ok(1, get(x, 1)))},
		{"circular information flow", Serializable, "G1c", script(
			ok(0, add(x, 1), get(y, 1)), ok(1, add(y, 1), get(x, 1)))},
		{"read skew", Serializable, "G-single", script(
			ok(0, add(x, 1), add(y, 1)), ok(1, get(x, 1), get(y)), ok(2, get(y, 1)))},
		{"half of an unknown transaction", Serializable, "G-single", script(
			info(0, add(x, 1), add(y, 1)), ok(1, get(x, 1), get(y)))},
		{"lost update", Serializable, "G-single", script(
			ok(0, get(x), add(x, 1)), ok(1, get(x), add(x, 2)), ok(2, get(x, 1, 2)))},
		{"lost update that nobody read", Serializable, "G2", script(
			ok(0, get(x), add(x, 1)), ok(1, get(x), add(x, 2)), ok(2, get(x), add(x, 3)))},
		{"write skew", Serializable, "G2", script(
			ok(0, get(x), add(y, 1)), ok(1, get(y), add(x, 1)))},
		{"long fork", Serializable, "G2", script(
			ok(0, add(x, 1)), ok(1, add(y, 1)), ok(2, get(x, 1), get(y)), ok(3, get(x), get(y, 1)))},
		{"applied twice", Serializable, "duplicate", script(
			ok(0, add(x, 1)), ok(1, get(x, 1, 1)))},
		{"element of another key", Serializable, "unwritten", script(
			ok(0, add(y, 1)), ok(1, get(x, 1)))},
		{"own append missed", Serializable, "internal", script(
			ok(0, add(x, 1), get(x)))},
		{"own append read early", Serializable, "internal", script(
			ok(0, get(x, 1), add(x, 1)))},
		{"unrepeatable read", Serializable, "internal", script(
			ok(0, add(x, 1)), ok(1, get(x, 1), get(x)))},
		{"diverging reads", Serializable, "incompatible-order", script(
			ok(0, add(x, 1)), ok(1, add(x, 2)), ok(2, get(x, 1, 2)), ok(3, get(x, 2)))},
		{"writer's order reversed", Serializable, "incompatible-order", script(
			ok(0, add(x, 1), add(x, 2)), ok(1, get(x, 2, 1)))},
		{"separate faults", Serializable, "G1c G2 unwritten", script(
			ok(0, add(x, 1), get(y, 1)), ok(1, add(y, 1), get(x, 1)),
			ok(2, get(z), add(z, 1)), ok(3, get(z), add(z, 2)), ok(4, get(9, 9)))},

		{"session misses its write", StrongSessionSerializable, "G-single-session", script(
			ok(0, add(x, 1)), ok(0, get(x)))},
		{"session goes back across an unknown outcome", StrongSessionSerializable, "G-single-session", script(
			ok(0, add(x, 1)), ok(1, get(x, 1)), info(1, add(y, 1)), fail(1, add(y, 2)), ok(1, get(x)))},
		{"session's writes reordered", StrongSessionSerializable, "G0-session", script(
			ok(0, add(x, 1)), ok(0, add(x, 2)), ok(1, get(x, 2, 1)))},

		{"acknowledged append lost", RAMDUR, "G0-realtime", script(
			ok(0, add(x, 1)), ok(1, add(x, 2)), ok(2, get(x, 2)))},
		{"unknown append lands before it began", RAMDUR, "G0-realtime", script(
			ok(0, add(x, 1)), info(1, add(x, 2)), ok(2, get(x, 2, 1)))},
		{"stale update", RAMDUR, "G-single-realtime", script(
			ok(0, add(x, 1)), ok(1, get(x), add(y, 1)))},
		{"stale strict read", RAMDUR, "G-single-realtime", script(
			ok(0, add(x, 1)), strict(1, get(x)))},
		{"read from the future", RAMDUR, "G1c-realtime", script(
			ok(0, get(x, 1)), ok(1, add(x, 1)))},
		{"update misses what a finished reader saw", RAMDUR, "G-single-realtime", script(
			begin(0, add(x, 1)), ok(1, get(x, 1)), ok(2, get(x), add(y, 1)), end(0, add(x, 1)))},

		{"stale default read", StrictSerializable, "G-single-realtime", script(
			ok(0, add(x, 1)), ok(1, get(x)))},
		{"default read behind a strict one", StrictSerializable, "G-single-realtime", script(
			ok(0, add(x, 1)), strict(1, get(x, 1)), ok(2, get(x)))},
		{"strict reads disagree on an unacknowledged commit", StrictSerializable, "G-single-realtime", script(
			begin(0, add(x, 1)), strict(1, get(x, 1)), strict(2, get(x)), end(0, add(x, 1)))},
	} {
		t.Run(tc.name, func(t *testing.T) {
			for _, model := range models {
				if model < tc.from {
					expect(t, tc.h, model)
				} else {
					expect(t, tc.h, model, strings.Fields(tc.want)...)
				}
			}
		})
	}
}

func TestValidHistories(t *testing.T) {
	for name, h := range map[string]history.History{
		"own appends": script(
			ok(0, add(x, 1)), ok(0, get(x, 1), add(x, 2), get(x, 1, 2), add(x, 3))),
		"reader among the unobserved writers": script(
			begin(0, add(x, 1)), begin(1, get(x), add(x, 2)), ok(2, add(x, 3)),
			end(0, add(x, 1)), end(1, get(x), add(x, 2))),
		"concurrent read misses a write": script(
			begin(0, get(x)), ok(1, add(x, 1)), end(0, get(x))),
		"failed append unseen":  script(fail(0, add(x, 1)), ok(0, get(x))),
		"unknown append unseen": script(info(0, add(x, 1)), strict(0, get(x))),
		"unknown append lands after its session moved on": script(
			info(0, add(x, 1)), ok(0, add(x, 2), get(x, 2)), ok(0, get(x, 2, 1))),
		"unknown transaction's reads": script(
			ok(0, add(x, 1)), info(0, get(x), add(y, 1)), ok(0, get(y, 1))),
		"invocation that never completes": script(
			begin(0, add(x, 1)), ok(1, get(x)), ok(1, get(x, 1))),
	} {
		t.Run(name, func(t *testing.T) {
			for _, model := range models {
				expect(t, h, model)
			}
		})
	}
}

func TestUndecided(t *testing.T) {
	for reason, h := range map[string]history.History{
		"is empty":                nil,
		"known to have committed": script(fail(0, add(x, 1)), info(0, add(x, 2)), ok(0)),
		"twice, by T0 and T2":     script(ok(0, add(x, 1)), ok(1, add(x, 1)), ok(2, get(x, 1, 1))),
		"twice, by T0 and T0":     script(ok(0, add(x, 1), add(x, 1))),
		"7 is appended to key 1":  script(fail(0, add(x, 7)), ok(0, add(x, 7)), ok(0, get(x, 7))),
	} {
		if got := Check(h, StrictSerializable); got.Verdict != Undecided || !strings.Contains(got.Reason, reason) {
			t.Errorf("want undecided with %q; got %v", reason, got)
		}
	}
	if got := Check(script(ok(0, add(x, 1))), Model(9)); got.Verdict != Undecided {
		t.Errorf("want undecided under a model that does not exist; got %v", got)
	}
}

func TestAnomalyOutranksAnUndecidableKey(t *testing.T) {
	expect(t, script(ok(0, add(x, 1)), ok(0, add(x, 1)), ok(0, get(y, 1))), Serializable, "unwritten")
}

func TestWitnessIsData(t *testing.T) {
	h := script(ok(0, add(x, 7), add(y, 8)), ok(1, get(x, 7), get(y)))
	got := expect(t, h, Serializable, "G-single").Anomalies[0]
	want := []Edge{
		{From: 0, To: 2, Kind: WriteRead, Key: x, Element: 7, Explanation: "T0 appended 7 to key 1, and T2 read it"},
		{From: 2, To: 0, Kind: ReadWrite, Key: y, Element: 8, Explanation: "T2 read key 2 without 8, which T0 appended"},
	}
	if !slices.Equal(got.Cycle, want) || !reflect.DeepEqual(got.Txns, []history.Txn(h)) {
		t.Fatalf("got %#v", got)
	}
}

func TestWitnessesAreBoundedAndFaultsCountOnce(t *testing.T) {
	const keys = 3 * MaxWitnesses
	var actions []action
	for key := range int64(keys) {
		actions = append(actions, ok(0, get(key, 1)), ok(0, get(key, 1)))
	}
	got := expect(t, script(actions...), Serializable, "unwritten")
	if got.Counts["unwritten"] != keys || len(got.Anomalies) != MaxWitnesses {
		t.Fatalf("want %d anomalies and %d witnesses; got %v", keys, MaxWitnesses, got)
	}
}
