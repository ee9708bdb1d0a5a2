// Package nemesis injects faults, alone and mixed, and measures their effect.
//
// Invariant: a fault undoes itself before it returns, so the cluster is whole
// between episodes and after Run. Two faults never act on one process at once.
//
// The seed decides which faults come in which order, and for how long. Their
// targets also depend on who leads at the time, so a run does not replay exactly.
package nemesis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/testbed"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// Fault is one kind of harm.
type Fault struct {
	Name, About string
	inject      func(*injection) error
}

// Clock is the name of the fault that needs servers from testbed.Build.
const Clock = "clock"

// Faults lists every fault that comes and goes.
var Faults = []Fault{
	{"kill", "SIGKILL a node or several, and start them later", some(kill)},
	{"kill-all", "the same for all nodes at once", all(kill)},
	{"stop", "SIGTERM a node or several, and start them later", some(stop)},
	{"stop-all", "the same for all nodes at once", all(stop)},
	{"pause", "SIGSTOP a node or several, and SIGCONT them later", some(pause)},
	{"pause-all", "the same for all nodes at once", all(pause)},
	{"restart", "SIGKILL a node or several and start them at once, again and again", some(restart)},
	{"isolate", "cut one node off from the other nodes, but not from clients", isolate},
	{"depose", "pause the leader until another leads, and wake it cut off from the news", depose},
	{"majority", "split the nodes into a side with most cores and one without", majority},
	{"one-way", "cut one direction between a node and the others", oneWay},
	{"bridge", "split the nodes but for one core, which reaches both sides", bridge},
	{"vnode-cores", "cut a vnode off from the cores", vnodeFromCores},
	{"vnode-vnode", "cut a vnode off from the other vnodes", vnodeFromVnodes},
	{"client-node", "cut the clients off from a node or several", clientsFromNodes},
	{"delay", "slow down some links", delay},
	{"reset", "lose replies to clients, and reset their connections", resetClients},
	{"lose-changes", "lose batches of changes on their way to near caches", loseChanges},
	{"reset-nodes", "lose data between nodes, and reset their connections", resetNodes},
	{Clock, "make the wall clock of some or all cores jump", jumpClocks},
	{"transfer", "hand the leadership to other cores", transfer},
	{"replace-core", "add a core and remove one, in either order", replaceCore},
	{"replace-vnode", "add a vnode and remove one, in either order", replaceVnode},
}

// Event is one injection of a fault.
type Event struct {
	Fault, Detail string
	Began, Ended  time.Duration
	// Effect is what was measured to have happened, or empty if nothing was.
	Effect string
}

func (e Event) String() string {
	effect := e.Effect
	if effect == "" {
		effect = "no effect seen"
	}
	return fmt.Sprintf("%7.1fs %5.1fs  %-13s %s: %s", e.Began.Seconds(), (e.Ended - e.Began).Seconds(), e.Fault, e.Detail, effect)
}

// Config describes the faults of a run.
type Config struct {
	Bed    *testbed.Bed
	Faults []Fault
	Seed   uint64
	// Duration is how long Run is expected to last. Short runs get short faults.
	Duration time.Duration
	Origin   time.Time
	// Report is called as each fault ends, one call at a time.
	Report func(Event)
}

type nemesis struct {
	Config
	rand *rand.Rand
	deck []Fault

	// membership is held while a node is being replaced, and clocks while clocks
	// are wrong. ahead is the furthest that one has been put forward.
	membership, clocks sync.Mutex
	ahead              time.Duration

	mu      sync.Mutex
	claimed map[string]bool
	events  []Event
	err     error
}

// injection is one fault at work.
type injection struct {
	*nemesis
	// ctx ends with the run, and cuts the fault short.
	ctx   context.Context
	rand  *rand.Rand
	hold  time.Duration
	event Event
}

// Run injects faults until ctx ends or one cannot be undone.
func Run(ctx context.Context, cfg Config) ([]Event, error) {
	n := &nemesis{Config: cfg, rand: rand.New(rand.NewPCG(cfg.Seed, 0)), claimed: map[string]bool{}}
	if len(cfg.Faults) == 0 {
		<-ctx.Done()
	}
	for n.err == nil && workload.Sleep(ctx, n.scaled(between(n.rand, 500*time.Millisecond, 2500*time.Millisecond))) {
		n.episode(ctx)
	}
	slices.SortFunc(n.events, func(a, b Event) int { return cmp.Compare(a.Began, b.Began) })
	return n.events, n.err
}

func (n *nemesis) scaled(d time.Duration) time.Duration {
	if n.Duration < 30*time.Second {
		return d / 2
	}
	return d
}

// episode runs one fault, or a few that overlap.
func (n *nemesis) episode(ctx context.Context) {
	var faults sync.WaitGroup
	var wait time.Duration
	for range min([]int{1, 1, 2, 2, 3}[n.rand.IntN(5)], len(n.Faults)) {
		fault, delay := n.draw(), wait
		in := &injection{nemesis: n, ctx: ctx, rand: rand.New(rand.NewPCG(n.rand.Uint64(), 0)), event: Event{Fault: fault.Name}}
		in.hold = n.scaled(between(n.rand, 500*time.Millisecond, 4*time.Second))
		if n.rand.IntN(5) == 0 { // past the default staleness bound
			in.hold = n.scaled(between(n.rand, 6*time.Second, 9*time.Second))
		}
		wait += between(n.rand, 0, in.hold/2)
		faults.Go(func() {
			if workload.Sleep(ctx, delay) {
				in.run(fault)
			}
		})
	}
	faults.Wait()
}

// draw deals from a shuffled deck, so no fault comes again before all have come.
func (n *nemesis) draw() Fault {
	if len(n.deck) == 0 {
		n.deck = shuffled(n.rand, n.Faults)
	}
	fault := n.deck[0]
	n.deck = n.deck[1:]
	return fault
}

// errNoTarget skips a fault for which there is no node at the moment.
var errNoTarget = errors.New("no target")

func (in *injection) run(fault Fault) {
	in.begin()
	err := fault.inject(in)
	if errors.Is(err, errNoTarget) {
		return
	}
	in.event.Ended = time.Since(in.Origin)
	in.mu.Lock()
	defer in.mu.Unlock()
	if err != nil {
		in.err = errors.Join(in.err, fmt.Errorf("%s %s: %w", fault.Name, in.event.Detail, err))
	}
	in.events = append(in.events, in.event)
	in.Report(in.event)
}

// begin marks the moment at which the harm starts.
func (in *injection) begin() { in.event.Began = time.Since(in.Origin) }

func (in *injection) describe(format string, args ...any) {
	in.event.Detail = fmt.Sprintf(format, args...)
	in.begin()
}

// measured records an effect, which format describes from n, unless n is 0.
func (in *injection) measured(n int, format string) {
	if n > 0 {
		in.event.Effect = fmt.Sprintf(format, n)
	}
}

func (in *injection) wait() { workload.Sleep(in.ctx, in.hold) }

// claim returns those of the nodes that no other fault is acting on, and keeps
// others off them until release.
func (in *injection) claim(names ...string) (claimed []string, release func()) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for _, name := range names {
		if !in.claimed[name] && in.Bed.Process(name) != nil {
			in.claimed[name], claimed = true, append(claimed, name)
		}
	}
	return claimed, func() {
		in.mu.Lock()
		defer in.mu.Unlock()
		for _, name := range claimed {
			delete(in.claimed, name)
		}
	}
}

// victim picks any node, and often the leader.
func (in *injection) victim() string { return in.leaderOr(in.Bed.Names()) }

func (in *injection) leaderOr(names []string) string {
	other, wantLeader := pick(in.rand, names), in.rand.IntN(5) < 2
	if wantLeader {
		if leader := in.Bed.Leader(); leader != "" {
			return leader
		}
	}
	return other
}

// victims picks one node, and sometimes more.
func (in *injection) victims() []string {
	first := in.victim()
	others := shuffled(in.rand, without(in.Bed.Names(), first))
	more := []int{0, 0, 0, 1, 2}[in.rand.IntN(5)]
	return append([]string{first}, others[:min(more, len(others))]...)
}

func between(r *rand.Rand, low, high time.Duration) time.Duration {
	return low + time.Duration(r.Int64N(int64(high-low)))
}

func pick[T any](r *rand.Rand, items []T) T { return items[r.IntN(len(items))] }

func shuffled[T any](r *rand.Rand, items []T) []T {
	items = slices.Clone(items)
	r.Shuffle(len(items), func(i, j int) { items[i], items[j] = items[j], items[i] })
	return items
}

func without(names []string, unwanted ...string) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return slices.Contains(unwanted, name) })
}

func list(names []string) string { return strings.Join(slices.Sorted(slices.Values(names)), " ") }

// Check doubts a run in which no fault took effect, or one kind of fault never
// did in several tries.
func Check(events []Event) verdict.Check {
	const fairTries = 4
	tries, effective, total := map[string]int{}, map[string]int{}, 0
	for _, event := range events {
		if tries[event.Fault]++; event.Effect != "" {
			effective[event.Fault]++
			total++
		}
	}
	check := verdict.Check{Name: "faults", Summary: fmt.Sprintf("%d of %d took effect, of %d kinds", total, len(events), len(effective))}
	if total == 0 {
		check.Doubt("no fault took effect")
	}
	for _, fault := range slices.Sorted(maps.Keys(tries)) {
		if tries[fault] >= fairTries && effective[fault] == 0 {
			check.Doubt("%s had no effect in %d tries", fault, tries[fault])
		}
	}
	return check
}
