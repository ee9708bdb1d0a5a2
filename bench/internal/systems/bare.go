package systems

import (
	"context"
	"path/filepath"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const bareTimeout = 10 * time.Second

// Bare starts the map server. Its updates are a read and a blind write, and can be lost.
func (site Site) Bare(ctx context.Context) (*System, error) {
	s, err := site.newSystem("bare")
	if err != nil {
		return nil, err
	}
	addrs, err := s.freeAddrs(1)
	if err == nil {
		err = s.launch("mapserver", filepath.Join(site.Bin, "mapserver"), addrs[0])
	}
	if err != nil {
		return s.started(err)
	}
	pool := transport.NewPool(wire.Hello{})
	s.closers = append(s.closers, func() error { pool.Close(); return nil })
	peer := pool.Peer(addrs[0])
	s.Store, s.NoSession = bareStore{peer}, true
	return s.started(await(ctx, func(ctx context.Context) error {
		return peer.Call(ctx, bareTimeout, wire.OpPing, wire.Empty{}, wire.Empty{})
	}))
}

type bareStore struct{ peer *transport.Peer }

// bareReplies keep a value's memory for the next, as RAM-DUR's driver does.
var bareReplies = sync.Pool{New: func() any { return new(wire.ReadReply) }}

func (b bareStore) Read(ctx context.Context, keys []string, together bool, use func(int, []byte) error) (err error) {
	var request wire.ReadRequest
	reply := bareReplies.Get().(*wire.ReadReply)
	defer bareReplies.Put(reply)
	for done := 0; done < len(keys) && err == nil; done += len(request.Keys) {
		request.Keys = append(request.Keys[:0], []byte(keys[done]))
		for together && len(request.Keys) < len(keys) {
			request.Keys = append(request.Keys, []byte(keys[len(request.Keys)]))
		}
		err = b.peer.Call(ctx, bareTimeout, wire.OpRead, &request, reply)
		for i := 0; i < len(request.Keys) && err == nil; i++ {
			reply.Room = reply.Items[i].Value
			err = use(done+i, reply.Room)
		}
	}
	return err
}

func (b bareStore) Update(ctx context.Context, key string, change func([]byte) ([]byte, error)) error {
	return b.Read(ctx, []string{key}, false, func(_ int, value []byte) error {
		value, err := change(value)
		if err != nil {
			return err
		}
		return b.Put(ctx, []string{key}, [][]byte{value})
	})
}

func (b bareStore) Put(ctx context.Context, keys []string, values [][]byte) error {
	txn := kv.Txn{Writes: make([]kv.Write, len(keys))}
	for i, key := range keys {
		txn.Writes[i] = kv.Write{Key: []byte(key), Value: values[i]}
	}
	return b.peer.Call(ctx, bareTimeout, wire.OpCommit, &txn, wire.Empty{})
}
