package listappend

import (
	"flag"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/history"
)

var seedFlag = flag.Uint64("seed", 0, "run the random tests on this seed alone")

// forSeeds runs trial on seeds 1 to n, or on the one given with -seed.
func forSeeds(t *testing.T, n uint64, trial func(*rand.Rand)) {
	seed := uint64(1)
	if *seedFlag != 0 {
		seed, n = *seedFlag, *seedFlag
	}
	defer func() {
		if seed <= n {
			t.Logf("replay with: go test ./jepsen/internal/listappend -run '^%s$' -seed %d", t.Name(), seed)
		}
	}()
	for ; seed <= n; seed++ {
		trial(rand.New(rand.NewPCG(seed, 0)))
	}
}

// simulation is a multiversion store with concurrent clients, whose reads are
// as stale as its model allows.
type simulation struct {
	rng   *rand.Rand
	model Model
	// A key is retired after perKey appends, as in a real workload.
	processes, keys, perKey int

	rec      *history.Recorder
	version  int
	lists    map[int64][]int64
	versions map[int64][]int
	issued   []int
	// limbo holds transactions whose clients gave up before they ran.
	limbo [][]history.Op
}

type client struct {
	ops         []history.Op
	strict, ran bool
	// floor is the newest version that the session has seen.
	floor int
}

func (s *simulation) run(txns int) history.History {
	s.rec = history.NewRecorder(time.Now())
	s.lists, s.versions, s.issued = map[int64][]int64{}, map[int64][]int{}, make([]int, s.keys)
	clients := make([]client, s.processes)
	for txns > 0 {
		if len(s.limbo) > 0 && s.rng.IntN(50) == 0 {
			s.execute(s.limbo[0], s.version)
			s.limbo = s.limbo[1:]
		}
		p := s.rng.IntN(s.processes)
		switch c := &clients[p]; {
		case c.ops == nil:
			s.invoke(p, c)
			txns--
		case !c.ran:
			s.serve(p, c)
		case s.rng.IntN(20) == 0:
			s.rec.Info(p)
			c.ops = nil
		default:
			s.rec.OK(p, c.ops...)
			c.ops = nil
		}
	}
	return s.rec.History()
}

func (s *simulation) invoke(p int, c *client) {
	readOnly := s.rng.IntN(3) == 0
	for range 1 + s.rng.IntN(5) {
		slot := s.rng.IntN(s.keys)
		key := int64(s.issued[slot]/s.perKey*s.keys + slot)
		if readOnly || s.rng.IntN(3) == 0 {
			c.ops = append(c.ops, get(key))
		} else {
			c.ops = append(c.ops, add(key, int64(s.issued[slot]%s.perKey)))
			s.issued[slot]++
		}
	}
	c.strict, c.ran = s.rng.IntN(4) == 0, false
	if c.strict {
		s.rec.InvokeStrict(p, c.ops...)
	} else {
		s.rec.Invoke(p, c.ops...)
	}
}

func (s *simulation) serve(p int, c *client) {
	switch s.rng.IntN(30) {
	case 0:
		s.rec.Fail(p)
	case 1:
		s.rec.Info(p)
	case 2:
		s.rec.Info(p)
		s.limbo = append(s.limbo, c.ops)
	default:
		snapshot := s.version
		current := s.model == StrictSerializable || s.model == RAMDUR && c.strict
		if !current && !(history.Txn{Ops: c.ops}).IsUpdate() {
			snapshot = max(0, snapshot-s.rng.IntN(20))
			if s.model != Serializable {
				snapshot = max(snapshot, c.floor)
			}
		}
		c.floor, c.ran = s.execute(c.ops, snapshot), true
		return
	}
	c.ops = nil
}

// execute fills in the reads and returns the newest version that ops saw.
func (s *simulation) execute(ops []history.Op, snapshot int) int {
	if (history.Txn{Ops: ops}).IsUpdate() {
		s.version++
		snapshot = s.version
	}
	for i, op := range ops {
		if op.Kind == history.KindAppend {
			s.lists[op.Key] = append(s.lists[op.Key], op.Element)
			s.versions[op.Key] = append(s.versions[op.Key], snapshot)
		} else {
			visible, _ := slices.BinarySearch(s.versions[op.Key], snapshot+1)
			ops[i].List = s.lists[op.Key][:visible]
		}
	}
	return snapshot
}

func TestSimulatedStoresAreValid(t *testing.T) {
	// A store that never used its freedom would test the strictest model only.
	brokeStronger := map[Model]bool{}
	forSeeds(t, 100, func(rng *rand.Rand) {
		for i, model := range models {
			s := simulation{rng: rng, model: model, processes: 1 + rng.IntN(12), keys: 1 + rng.IntN(8), perKey: 2 + rng.IntN(40)}
			h := s.run(300)
			for _, weaker := range models[:i+1] {
				expect(t, h, weaker)
			}
			if model != StrictSerializable {
				got := Check(h, models[i+1])
				verifyWitnesses(t, got)
				brokeStronger[model] = brokeStronger[model] || got.Verdict == Invalid
			}
		}
	})
	for model, broke := range brokeStronger {
		if !broke && *seedFlag == 0 {
			t.Errorf("the %v store never broke the next stronger model", model)
		}
	}
}
