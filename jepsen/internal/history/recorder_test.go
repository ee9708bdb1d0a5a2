package history

import (
	"slices"
	"sync"
	"testing"
	"time"
)

func TestRecorderKeepsRealTimeOrder(t *testing.T) {
	const processes, each = 8, 200
	rec := NewRecorder(time.Now())
	var (
		mu   sync.Mutex
		list []int64
		wg   sync.WaitGroup
	)
	for p := range processes {
		wg.Go(func() {
			for i := range each {
				add := Append(1, int64(p*each+i))
				rec.Invoke(p, add, Read(1))
				mu.Lock()
				list = append(list, add.Element)
				seen := list
				mu.Unlock()
				rec.OK(p, add, Read(1, seen...))
			}
		})
	}
	wg.Wait()

	h := rec.History()
	if len(h) != processes*each {
		t.Fatalf("recorded %d transactions; want %d", len(h), processes*each)
	}
	for _, a := range h {
		seen := a.Ops[1].List
		if a.Outcome != OK || !slices.Equal(seen, list[:len(seen)]) || seen[len(seen)-1] != a.Ops[0].Element {
			t.Fatalf("%v is not what its process saw", a)
		}
		for _, b := range h {
			if a.Completed.Index < b.Invoked.Index && len(seen) >= len(b.Ops[1].List) {
				t.Fatalf("%v is recorded before %v but ran after it", a, b)
			}
		}
	}
}

func TestHistoryIsASnapshot(t *testing.T) {
	rec := NewRecorder(time.Now())
	rec.InvokeStrict(0, Read(1))
	before := rec.History()
	list := []int64{1, 2}
	rec.OK(0, Read(1, list...))
	list[0] = 9

	if txn := before[0]; !txn.Pending || txn.Outcome != Unknown || txn.Ops[0].List != nil {
		t.Errorf("a later completion changed %#v", txn)
	}
	const want = "T0 (process 0, ok at 1, strict): read(1)=[1 2]"
	if got := rec.History()[0].String(); got != want {
		t.Errorf("got %s; want %s", got, want)
	}
}

func TestReadsShareMemoryOnlyWhereTheyAgree(t *testing.T) {
	lists := [][]int64{{1, 2, 3}, {1, 2}, {1, 2, 3, 4}, {1, 5}, {1, 2, 3, 6}, {1}}
	rec := NewRecorder(time.Now())
	for _, list := range lists {
		rec.Invoke(0, Read(1))
		rec.OK(0, Read(1, list...))
	}
	h := rec.History()
	for i, want := range lists {
		if got := h[i].Ops[0].List; !slices.Equal(got, want) {
			t.Errorf("read %d is %v; want %v", i, got, want)
		}
	}
	if &h[0].Ops[0].List[0] != &h[1].Ops[0].List[0] {
		t.Error("a prefix of an earlier read was copied")
	}
}

func TestRecorderPanicsOnCallsOutOfTurn(t *testing.T) {
	for name, misuse := range map[string]func(*Recorder){
		"two in flight":   func(r *Recorder) { r.Invoke(0); r.Invoke(0) },
		"two completions": func(r *Recorder) { r.Invoke(0); r.Info(0); r.Fail(0) },
		"other steps":     func(r *Recorder) { r.Invoke(0, Read(1)); r.OK(0, Read(2)) },
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("no panic")
				}
			}()
			misuse(NewRecorder(time.Now()))
		})
	}
}
