package mvstore

import (
	"math/rand/v2"
	"strconv"
	"testing"
)

func TestIndexAgreesWithAMapAsItGrowsAndShrinks(t *testing.T) {
	const keys = 700
	random, table, model := rand.New(rand.NewPCG(1, 2)), table{chains: newIndex(0)}, map[string]*chain{}
	x := &table.chains
	for step := range 40_000 {
		key, filling := strconv.Itoa(random.IntN(keys)), step/5000%2 == 0
		switch c, adding := model[key], filling != (random.IntN(20) == 0); {
		case c == nil && adding:
			model[key] = newChain([]byte(key), version{})
			table.fit()
			x.add(tagOf([]byte(key)), model[key])
		case c != nil && !adding:
			delete(model, key)
			x.remove(c)
			table.fit()
		}
		if x.len != len(model) || len(x.tags) > max(smallSize, 4*x.len) {
			t.Fatalf("step %d: %d chains in %d slots, for %d keys", step, x.len, len(x.tags), len(model))
		}
		for k := step % 50; k < keys; k += 50 {
			if key := strconv.Itoa(k); x.find([]byte(key)) != model[key] {
				t.Fatalf("step %d: key %s has the wrong chain", step, key)
			}
		}
	}
}

func TestIndexTellsApartKeysWithOneTag(t *testing.T) {
	seen := map[tag]string{}
	for i := 0; ; i++ {
		key := strconv.Itoa(i)
		common := tagOf([]byte(key))
		other, collides := seen[common]
		if seen[common] = key; !collides {
			continue
		}
		x, first, second := newIndex(2), newChain([]byte(other), version{}), newChain([]byte(key), version{})
		if x.add(common, first); x.find([]byte(key)) != nil {
			t.Fatalf("%s was taken for %s", other, key)
		}
		x.add(common, second)
		if x.remove(first); x.find([]byte(key)) != second || x.find([]byte(other)) != nil {
			t.Fatalf("removing %s did not leave just %s", other, key)
		}
		return
	}
}
