package listappend

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

func TestLongCycleNeedsNoStack(t *testing.T) {
	defer debug.SetMaxStack(debug.SetMaxStack(1 << 20))
	const n = 100_000
	actions := make([]action, n)
	for i := range int64(n) {
		actions[i] = ok(0, get(i, 1), add((i+1)%n, 1))
	}
	got := expect(t, script(actions...), Serializable, "G1c").Anomalies[0]
	if lines := strings.Count(got.String(), "\n"); len(got.Cycle) != n || lines > 50 {
		t.Fatalf("the witness has %d edges on %d lines; want %d, abridged", len(got.Cycle), lines, n)
	}
}

// One very stale read ties most of a history into one component.
func TestWitnessIsShortInALargeComponent(t *testing.T) {
	const n, lost = 20_000, -1
	actions := []action{ok(0, add(lost, 1))}
	for i := range int64(n) {
		actions = append(actions, ok(1+int(i%7), add(i/10, i)))
	}
	for name, reader := range map[string]int{"G-single-session": 0, "G-single-realtime": 8} {
		h := script(append(slices.Clip(actions), strict(reader, get(lost)))...)
		if got := expect(t, h, RAMDUR, name).Anomalies[0]; len(got.Cycle) != 2 {
			t.Errorf("want two edges; got %v", got)
		}
	}
}

func TestWitnessIsTheShortestOfItsComponent(t *testing.T) {
	h := script(
		ok(0, add(1, 1), get(4, 1)),
		ok(1, add(2, 1), get(1, 1)),
		ok(2, add(3, 1), get(2, 1), get(4, 1)),
		ok(3, add(4, 1), get(3, 1)))
	if got := expect(t, h, Serializable, "G1c").Anomalies[0]; len(got.Cycle) != 2 {
		t.Fatalf("want two edges; got %v", got)
	}
}

func TestSingleMissIsPreferredToAShorterG2(t *testing.T) {
	expect(t, script(
		ok(0, add(x, 1), add(y, 1), get(z)),
		ok(1, get(x, 1), add(4, 1)),
		ok(2, get(4, 1), get(y), add(z, 1))), Serializable, "G-single")
}

// Each of n readers precedes each of n writers, both in real time and by
// missing its append.
func TestDenseOrdersTakeLinearArcs(t *testing.T) {
	const n = 1000
	var actions []action
	for _, phase := range []func(p int) action{
		func(p int) action { return begin(p, get(x)) },
		func(p int) action { return end(p, get(x)) },
		func(p int) action { return begin(p, add(x, int64(p))) },
		func(p int) action { return end(p, add(x, int64(p))) },
	} {
		for p := range n {
			actions = append(actions, phase(p))
		}
	}
	h := script(actions...)
	c := checker{txns: h, committed: slices.Repeat([]bool{true}, len(h))}
	b := graphBuilder{txns: 2 * n, nodes: 2 * n}
	c.inferOrder(groupByKey(h)[0]).addDependencies(&b, 0, c.committed)
	c.addPrecedence(&b, StrictSerializable)
	if arcs := len(b.build().arcs); arcs > 10*n {
		t.Fatalf("%d arcs for %d transactions", arcs, len(h))
	}
}

func benchmarkHistory(txns int) history.History {
	s := simulation{rng: rand.New(rand.NewPCG(1, 0)), model: RAMDUR, processes: 64, keys: 32, perKey: 64}
	return s.run(txns)
}

// The store's stale reads break strict serializability throughout, so that
// model measures the search for witnesses.
func BenchmarkCheck(b *testing.B) {
	for _, txns := range []int{100_000, 1_000_000} {
		b.Run(fmt.Sprint(txns), func(b *testing.B) {
			h := benchmarkHistory(txns)
			for _, model := range models {
				b.Run(model.String(), func(b *testing.B) {
					b.ReportAllocs()
					for b.Loop() {
						if got := Check(h, model); (got.Verdict == Valid) == (model == StrictSerializable) {
							b.Fatal(got)
						}
					}
				})
			}
		})
	}
}

func BenchmarkDecodeAndCheck(b *testing.B) {
	var text bytes.Buffer
	if err := history.Encode(&text, benchmarkHistory(100_000)); err != nil {
		b.Fatal(err)
	}
	b.SetBytes(int64(text.Len()))
	for b.Loop() {
		h, err := history.Decode(bytes.NewReader(text.Bytes()))
		if err != nil {
			b.Fatal(err)
		}
		if got := Check(h, RAMDUR); got.Verdict != Valid {
			b.Fatal(got)
		}
	}
}
