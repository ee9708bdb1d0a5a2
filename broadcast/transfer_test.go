package broadcast

import (
	"errors"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// sink is an import that takes anything.
type sink struct{ Import }

func (sink) Add([]byte) error                { return nil }
func (sink) Finish() (*cluster.State, error) { return new(cluster.State), nil }

func TestAStateThatWasDamagedOnItsWayIsNotFinished(t *testing.T) {
	server := transport.NewServer(wire.Hello{}, units.MiB, quiet)
	server.Handle(wire.OpBackup, func(req *transport.Request) error {
		s := &staged{Import: sink{}}
		err := receiveState(req.Conn, s)
		if (err == nil) != (s.state != nil) {
			t.Errorf("the error is %v, and the state %v", err, s.state)
		}
		if err == nil {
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

	for chunks, intact := range map[string]bool{"one two": true, "one twO": false, "two one": false, "one": false} {
		conn, err := transport.OpenStream(t.Context(), listener.Addr(), wire.Hello{}, wire.OpBackup, wire.Empty{})
		must(t, err)
		err = conn.Expect(wire.OpChunk, patience, wire.Empty{})
		for chunk := range strings.FieldsSeq(chunks) {
			err = errors.Join(err, conn.Write(wire.OpChunk, 0, wire.Blob(chunk)))
		}
		must(t, errors.Join(err, conn.Write(wire.OpReply, 0, wire.Number(xxh3.HashString("onetwo")))))
		err = conn.Expect(wire.OpReply, patience, wire.Empty{})
		if conn.Close(); intact != (err == nil) || !intact && !strings.Contains(err.Error(), "damaged on its way") {
			t.Errorf("%q: the error is %v", chunks, err)
		}
	}
}
