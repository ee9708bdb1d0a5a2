package vnode

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Scans, watches and backups need keys in order and the whole history, which only cores
// have. A vnode passes them on, so that a client can use any node for anything.

const (
	// A core has backupStart to begin a backup, and no other is tried after backupSearch.
	// Together they are less than a client waits, so that it learns why there is none.
	backupStart  = 2500 * time.Millisecond
	backupSearch = 3 * time.Second
	// backupSilence is how long a core may then send nothing, and backupPatience how long
	// the client may stop reading.
	backupSilence  = 25 * time.Second
	backupPatience = 10 * time.Minute
)

func (r *reader) Scan(ctx context.Context, snapshot kv.Version, scan *kv.Scan) (kv.Page, error) {
	var reply wire.ScanReply
	request := &wire.ScanRequest{When: wire.When{Mode: wire.AtSnapshot, Version: snapshot}, Scan: *scan}
	err := r.tryCores(func(addr string) error { return r.call(ctx, r.bulk, addr, coreTimeout, wire.OpScan, request, &reply) })
	return reply.Page, err
}

// encoded is a body that is passed on as it is.
type encoded []byte

func (e encoded) Encode(w *codec.Writer) { w.Raw(e) }

// forward passes the rest of a core's stream to the client, at the client's pace.
func forward(from *transport.Conn, to *transport.Request, silence time.Duration) error {
	return from.ReceiveStream(silence, func(body *codec.Reader) error {
		return to.Conn.Write(wire.OpChunk, to.ID, encoded(body.Rest()))
	}, wire.Empty{})
}

func (m *member) registerRelays() {
	m.server.Handle(wire.OpWatch, m.relayWatch)
	for _, op := range []wire.Op{wire.OpBackup, wire.OpExport} {
		m.server.Handle(op, func(req *transport.Request) error { return m.relayBackup(op, req) })
	}
}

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
	return forward(conn, req, streamTimeout)
}

// relayBackup ends its stream with the name of the core that supplied it.
func (m *member) relayBackup(op wire.Op, req *transport.Request) error {
	var request wire.BackupRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(m.server.Context())
	defer cancel() // closes the connection to the core
	conn, first, err := m.findBackup(ctx, op, &request)
	if err != nil {
		return err
	}
	req.Conn.SetPatience(backupPatience)
	if err = req.Conn.Write(wire.OpChunk, req.ID, first); err == nil {
		err = forward(conn, req, backupSilence)
	}
	if err != nil {
		return wire.Errorf(wire.CodeUnavailable, "the backup from %s broke off: %v", conn.Peer.Name, err)
	}
	req.Reply(wire.Blob(conn.Peer.Name))
	return nil
}

// findBackup returns the stream of the first core to begin a backup, and its first piece.
func (m *member) findBackup(ctx context.Context, op wire.Op, request *wire.BackupRequest) (*transport.Conn, wire.Blob, error) {
	// The core being followed comes last, as it is likely to be the leader.
	cores, began := m.cores(), time.Now()
	slices.Reverse(cores)
	var failure error = wire.Errorf(wire.CodeUnavailable, "%s knows of no core", m.node.self.Name)
	answered := false
	for _, addr := range m.reader.suspects.last(cores) {
		conn, first, err := m.beginBackup(ctx, addr, op, request)
		switch {
		case err == nil:
			return conn, first, nil
		case conn != nil && wire.CodeOf(err) != 0: // what a core says explains the most
			failure, answered = err, true
		case !answered:
			failure = wire.Errorf(wire.CodeUnavailable, "%s cannot reach the core at %s: %v", m.node.self.Name, addr, err)
		}
		if m.reader.suspects.add(addr); time.Since(began) >= backupSearch {
			break
		}
	}
	return nil, nil, failure
}

// beginBackup returns a connection, closed after an error, if the core accepted one.
func (m *member) beginBackup(ctx context.Context, addr string, op wire.Op, request *wire.BackupRequest) (conn *transport.Conn, first wire.Blob, err error) {
	starting, cancel := context.WithTimeout(ctx, backupStart)
	defer cancel()
	if conn, err = transport.Dial(starting, addr, m.server.Self()); err != nil {
		return nil, nil, err
	}
	context.AfterFunc(ctx, conn.Close)
	if err = conn.Write(op, 0, request); err == nil {
		deadline, _ := starting.Deadline()
		err = conn.Expect(wire.OpChunk, max(time.Until(deadline), time.Millisecond), &first)
	}
	if err != nil {
		conn.Close()
	}
	return conn, first, err
}
