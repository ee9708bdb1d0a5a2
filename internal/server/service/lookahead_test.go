package service_test

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/prefetch"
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

func TestSingleKeysThatArriveTogetherArePrefetchedTogetherAndOnce(t *testing.T) {
	t.Parallel()
	batches := make(chan string, 100)
	ahead := service.Lookahead(func(keys [][]byte) { batches <- string(bytes.Join(keys, nil)) })
	server := transport.NewServer(wire.Hello{}, units.MiB, testcluster.Logger(t))
	server.Handle(wire.OpRead, func(req *transport.Request) error {
		var request wire.ReadRequest
		err := req.Body.Whole(&request)
		if err == nil {
			ahead(req, request.Keys)
			req.Reply(wire.Empty{})
		}
		return err
	})
	listener, err := transport.Listen("127.0.0.1:0", "")
	must(t, err)
	listener.Attach(server)
	defer server.Wait()
	defer server.Close()
	defer listener.Close()

	full := strings.Repeat("k", prefetch.Batch)
	reads := strings.Fields("a b two c " + strings.Repeat("k ", 2*prefetch.Batch))
	var requests []byte
	for _, keys := range reads {
		requests = append(requests, frame(wire.OpRead, 1, read(strings.Split(keys, "")...))...)
	}
	s, _ := greet(t, listener.Addr(), wire.Hello{})
	s.send(requests) // in one segment
	for range reads {
		must(t, s.receive(wire.Empty{}))
	}
	var got []string
	for len(batches) > 0 {
		got = append(got, <-batches)
	}
	if want := []string{"ab", "c" + full[1:], full, "k"}; !slices.Equal(got, want) {
		t.Errorf("the batches are %q, want %q", got, want)
	}
}
