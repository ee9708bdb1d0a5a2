package vnode

import (
	"context"
	"math/rand/v2"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Scans and watches need keys in order and the whole history, which only cores
// have. A vnode passes them on, so that a client can use any node for anything.

func (r *reader) Scan(ctx context.Context, snapshot kv.Version, scan *kv.Scan) (kv.Page, error) {
	var reply wire.ScanReply
	request := &wire.ScanRequest{When: wire.When{Mode: wire.AtSnapshot, Version: snapshot}, Scan: *scan}
	err := r.tryCores(func(addr string) error { return r.call(ctx, r.bulk, addr, coreTimeout, wire.OpScan, request, &reply) })
	return reply.Page, err
}

// encoded is a body that is passed on as it is.
type encoded []byte

func (e encoded) Encode(w *codec.Writer) { w.Raw(e) }

func (m *member) registerRelays() { m.server.Handle(wire.OpWatch, m.relayWatch) }

func (m *member) relayWatch(req *transport.Request) error {
	var request wire.WatchRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	// If this core fails, the client asks again and is likely to get another.
	cores := m.cores()
	conn, err := transport.OpenStream(m.server.Context(), cores[rand.IntN(len(cores))], m.server.Self(), wire.OpWatch, &request)
	if err != nil {
		return wire.Errorf(wire.CodeUnavailable, "no core to watch: %v", err)
	}
	defer conn.Close()
	return conn.ReceiveStream(streamTimeout, func(body *codec.Reader) error {
		return req.Conn.Write(wire.OpChunk, req.ID, encoded(body.Rest()))
	}, wire.Empty{})
}
