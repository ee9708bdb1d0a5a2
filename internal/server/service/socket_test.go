package service_test

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var must = testcluster.Must

// socket speaks to a node without the client library, which would not send
// anything wrong.
type socket struct {
	*net.TCPConn
	t *testing.T
}

func connect(t *testing.T, addr string) socket {
	t.Helper()
	conn, err := net.Dial("tcp", addr)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(testcluster.Patience)))
	return socket{conn.(*net.TCPConn), t}
}

func greet(t *testing.T, addr string, self wire.Hello) (s socket, node wire.Hello) {
	t.Helper()
	s = connect(t, addr)
	s.send(frame(wire.OpHello, 0, &self))
	must(t, s.receive(&node))
	return s, node
}

// encoded is a body that is sent as it is.
type encoded []byte

func (e encoded) Encode(w *codec.Writer) { w.Raw(e) }

func frame(op wire.Op, id uint32, body codec.Encodable) []byte {
	w := codec.NewWriter(nil)
	wire.AppendFrame(w, op, id, body)
	return w.Buf
}

// header is a frame whose body is only claimed.
func header(op wire.Op, length uint32) []byte {
	claim := frame(op, 1, encoded(nil))
	binary.BigEndian.PutUint32(claim, length)
	return claim
}

func (s socket) send(raw []byte) {
	s.t.Helper()
	_, err := s.Write(raw)
	must(s.t, err)
}

// receive decodes the next frame into reply, or returns the error that it carries.
func (s socket) receive(reply codec.Decodable) error {
	s.t.Helper()
	_, err := s.receiveAny(reply)
	return err
}

// receiveAny is receive, and also tells which request was answered.
func (s socket) receiveAny(reply codec.Decodable) (id uint32, err error) {
	s.t.Helper()
	raw := make([]byte, wire.HeaderBytes)
	_, err = io.ReadFull(s, raw)
	must(s.t, err)
	h := wire.ParseHeader(raw)
	must(s.t, h.Check(wire.MaxBodyBytes))
	body := make([]byte, h.Length)
	_, err = io.ReadFull(s, body)
	must(s.t, err)
	if h.Op == wire.OpError {
		refusal := new(wire.Error)
		must(s.t, codec.Unmarshal(body, refusal))
		return h.ID, refusal
	}
	return h.ID, codec.Unmarshal(body, reply)
}

func (s socket) call(op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	s.t.Helper()
	s.send(frame(op, 1, request))
	return s.receive(reply)
}

func (s socket) wantHangUp() {
	s.t.Helper()
	if n, err := s.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		s.t.Errorf("the connection goes on: %d bytes, %v", n, err)
	}
}

func wantRefusal(t *testing.T, err error, code wire.Code, phrase string) {
	t.Helper()
	if wire.CodeOf(err) != code || !strings.Contains(err.Error(), phrase) {
		t.Errorf("the answer is %v, with code %d; want %q, with code %d", err, wire.CodeOf(err), phrase, code)
	}
}

func write(key string, size int) kv.Write {
	return kv.Write{Key: []byte(key), Value: make([]byte, size)}
}

func read(keys ...string) *wire.ReadRequest {
	request := &wire.ReadRequest{When: wire.When{Mode: wire.Fresh, MaxStale: time.Hour}}
	for _, key := range keys {
		request.Keys = append(request.Keys, []byte(key))
	}
	return request
}
