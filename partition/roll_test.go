package partition

import (
	"slices"
	"testing"
	"time"
)

const (
	grace = 5 * time.Second
	step  = 100 * time.Millisecond
)

// placer acts on a roll as the leader does, on a clock of its own.
type placer struct {
	roll   *Roll
	now    time.Time
	owners []string
	moves  int // how many times the map has changed
}

func newPlacer(vnodes ...string) *placer {
	return &placer{roll: NewRoll(grace), now: time.Unix(0, 0), owners: Rebalance(make([]string, 12), vnodes)}
}

func (p *placer) run(d time.Duration, alive ...string) {
	for end := p.now.Add(d); p.now.Before(end); p.now = p.now.Add(step) {
		if next := Rebalance(p.owners, p.roll.Call(p.now, alive, p.owners)); !slices.Equal(next, p.owners) {
			p.owners = next
			p.moves++
		}
	}
}

// expectMove checks that the map stays as it is for exactly the given time.
func (p *placer) expectMove(t *testing.T, after time.Duration, alive ...string) {
	t.Helper()
	before := p.moves
	if p.run(after, alive...); p.moves != before {
		t.Fatalf("with %v alive, partitions moved before %v", alive, after)
	}
	if p.run(step, alive...); p.moves != before+1 || len(tally(p.owners)) != max(1, len(alive)) {
		t.Fatalf("with %v alive, the owners after %v are %q", alive, after, p.owners)
	}
}

func TestVnodesThatStartTogetherArePlacedTogether(t *testing.T) {
	newPlacer().expectMove(t, settleTime, "a", "b", "c")
}

func TestAnOwnerKeepsItsPartitionsForTheGracePeriod(t *testing.T) {
	p := newPlacer("a", "b")
	for range 10 {
		p.run(time.Second, "a", "b")
		p.run(grace, "a")
	}
	if p.run(step, "a", "b"); p.moves != 0 {
		t.Fatalf("short absences moved partitions %d times", p.moves)
	}
	p.expectMove(t, grace, "a")
	p.expectMove(t, grace)
}

func TestANewRollGivesUnseenOwnersTheGracePeriod(t *testing.T) {
	newPlacer("a", "b").expectMove(t, grace, "a")
}

func TestProbationDoublesUpToABoundAndIsForgiven(t *testing.T) {
	p := newPlacer("a", "b")
	for _, probation := range []time.Duration{settleTime, grace, 2 * grace, 4 * grace, 8 * grace, 16 * grace, 16 * grace} {
		p.expectMove(t, grace, "a")
		p.expectMove(t, probation, "a", "b")
	}
	p.run(memoryInGraces*grace, "a", "b")
	p.expectMove(t, grace, "a")
	p.expectMove(t, settleTime, "a", "b")
}

func TestAFlappingVnodeSoonMovesNothing(t *testing.T) {
	p := newPlacer("a", "b")
	for range 200 {
		p.run(2*grace, "a")
		p.run(3*grace, "a", "b")
	}
	// It is dropped four times; then its probation is longer than it stays up.
	if p.moves != 7 || slices.Contains(p.owners, "b") {
		t.Errorf("partitions moved %d times, and the owners are %q", p.moves, p.owners)
	}
}

func TestOneAbsenceCountsOnceWhileTheMapLags(t *testing.T) {
	p := newPlacer("a", "b")
	for end := p.now.Add(3 * grace); p.now.Before(end); p.now = p.now.Add(step) {
		p.roll.Call(p.now, []string{"a"}, p.owners)
	}
	p.expectMove(t, 0, "a")
	p.expectMove(t, settleTime, "a", "b")
}

func TestVnodesThatHaveGoneAreForgotten(t *testing.T) {
	p := newPlacer()
	p.run(time.Second, "a", "b", "c")
	if p.run((memoryInGraces+1)*grace, "a"); len(p.roll.vnodes) != 1 {
		t.Errorf("%d vnodes are remembered, want 1", len(p.roll.vnodes))
	}
}
