// Command mapserver is a map behind RAM-DUR's transport: no replication, disk,
// versions or certification. It shows what the sockets alone allow.
package main

import (
	"bytes"
	"log"
	"log/slog"
	"os"
	"sync"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/memory"
)

type table struct {
	mu     sync.RWMutex
	values map[string][]byte
}

func (t *table) newReader() transport.Handler {
	var request wire.ReadRequest
	var reply wire.ReadReply
	return func(req *transport.Request) error {
		if err := req.Body.Whole(&request); err != nil {
			return err
		}
		reply.Items = reply.Items[:0]
		t.mu.RLock()
		for _, key := range request.Keys {
			reply.Items = append(reply.Items, kv.Item{Presence: kv.Present, Value: t.values[string(key)]})
		}
		t.mu.RUnlock()
		req.Reply(&reply)
		return nil
	}
}

func (t *table) newWriter() transport.Handler {
	var txn kv.Txn
	return func(req *transport.Request) error {
		if err := req.Body.Whole(&txn); err != nil {
			return err
		}
		t.mu.Lock()
		for _, w := range txn.Writes {
			t.values[string(w.Key)] = bytes.Clone(w.Value)
		}
		t.mu.Unlock()
		req.Reply(wire.Empty{})
		return nil
	}
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: mapserver HOST:PORT")
	}
	memory.Pace()
	listener, err := transport.Listen(os.Args[1], "")
	if err != nil {
		log.Fatal(err)
	}
	t := &table{values: map[string][]byte{}}
	server := transport.NewServer(wire.Hello{}, 64*units.MiB, slog.Default())
	server.HandlePerConn(wire.OpRead, t.newReader)
	server.HandlePerConn(wire.OpCommit, t.newWriter)
	listener.Attach(server)
	select {}
}
