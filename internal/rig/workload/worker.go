package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
)

// worker is one client of a mix.
type worker struct {
	store  Store
	data   *Dataset
	mix    *Mix
	number int
	random *rand.Rand

	// The transaction in progress: its keys, and how many updates each is known to have had.
	picks []int
	keys  []string
	least []uint32
	value [1][]byte
}

func newWorker(store Store, data *Dataset, mix *Mix, number int) *worker {
	return &worker{store: store, data: data, mix: mix, number: number, random: rand.New(rand.NewPCG(mix.Seed, uint64(number)))}
}

// transactions returns the function that runs each transaction of the mix.
func (w *worker) transactions() transaction {
	use, change := w.use, w.change // bound once, since that allocates
	return func(ctx context.Context) (update bool, err error) {
		switch {
		case w.random.Float64() >= w.mix.UpdateShare:
			w.pick(w.mix.ReadKeys)
			return false, w.store.Read(ctx, w.keys, w.mix.Together, use)
		case w.mix.Blind:
			w.pick(1)
			return true, w.store.Put(ctx, w.keys, w.next(w.random.Uint32()>>1))
		}
		w.pick(1)
		if err = w.store.Update(ctx, w.keys[0], change); err == nil && !w.mix.NoSession {
			w.data.updates[w.picks[0]].Add(1)
		}
		return true, err
	}
}

func (w *worker) pick(keys int) {
	w.picks, w.keys, w.least = w.picks[:0], w.keys[:0], w.least[:0]
	for range keys {
		var i int
		if w.mix.Pick != nil {
			i = w.mix.Pick(w.number, w.random)
		} else {
			i = w.random.IntN(w.data.Len())
		}
		w.picks, w.keys, w.least = append(w.picks, i), append(w.keys, w.data.Key(i)), append(w.least, w.data.updates[i].Load())
	}
}

func (w *worker) check(n int, value []byte) (updates uint32, err error) {
	if value == nil {
		return 0, fmt.Errorf("%w: key %q is missing", ErrWrongValue, w.keys[n])
	}
	return w.data.check(w.picks[n], value, w.least[n])
}

func (w *worker) use(n int, value []byte) error {
	_, err := w.check(n, value)
	return err
}

func (w *worker) change(value []byte) ([]byte, error) {
	updates, err := w.check(0, value)
	return w.next(updates + 1)[0], err
}

// next returns the first key's value after a number of updates, as a list of one.
func (w *worker) next(updates uint32) [][]byte {
	w.value[0] = w.data.AppendValue(w.value[0][:0], w.picks[0], updates)
	return w.value[:]
}
