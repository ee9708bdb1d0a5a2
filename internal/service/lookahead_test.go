package service_test

import (
	"strconv"
	"testing"

	"github.com/ramdur/ramdur/internal/kv"
	"github.com/ramdur/ramdur/internal/local"
	"github.com/ramdur/ramdur/internal/prefetch"
	"github.com/ramdur/ramdur/internal/testcluster"
	"github.com/ramdur/ramdur/internal/wire"
)

func TestReadsThatArriveTogetherEachGetTheirOwnAnswer(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1})
	s, _ := greet(t, c.Addr("vnode1"), wire.Hello{})
	const n = 4 * prefetch.Batch
	var requests []byte
	want := map[uint32][]int{} // the sizes of the values; nil for a refusal
	db := c.Dial("vnode1")
	for i := range n {
		key, id := strconv.Itoa(i), uint32(i+1)
		must(t, db.Put(testcluster.Context(t), key, make([]byte, i)))
		switch i {
		case 3:
			requests, want[id] = append(requests, frame(wire.OpRead, id, encoded("malformed"))...), nil
		case 7:
			requests, want[id] = append(requests, frame(wire.OpRead, id, read(key, "1"))...), []int{i, 1}
		case 9:
			requests, want[id] = append(requests, frame(wire.OpRead, id, read())...), []int{}
		default:
			requests, want[id] = append(requests, frame(wire.OpRead, id, read(key))...), []int{i}
		}
	}
	s.send(requests)
	for range n {
		var reply wire.ReadReply
		id, err := s.receiveAny(&reply)
		sizes, asked := want[id]
		if delete(want, id); !asked || (err != nil) != (sizes == nil) || len(reply.Items) != len(sizes) {
			t.Fatalf("request %d got %d items, %v; want the sizes %v", id, len(reply.Items), err, sizes)
		}
		for i, item := range reply.Items {
			if item.Presence != kv.Present || len(item.Value) != sizes[i] {
				t.Errorf("request %d got %+v; want %d bytes", id, item, sizes[i])
			}
		}
	}
}
