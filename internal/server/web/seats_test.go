package web

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/service"
)

func TestAFullPortRefusesClientsAndAnswersHealthChecks(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(Serve(listener, func() *service.Service { return nil }, nil, testcluster.Logger(t)).Close)
	url := "http://" + listener.Addr().String()
	connect := func() net.Conn {
		conn, err := net.Dial("tcp", listener.Addr().String())
		must(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		must(t, conn.SetDeadline(time.Now().Add(testcluster.Patience)))
		return conn
	}
	ask := func(conn net.Conn) {
		t.Helper()
		_, err := io.WriteString(conn, "HEAD / HTTP/1.1\r\nHost: localhost\r\n\r\n")
		must(t, err)
		reply, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodHead})
		must(t, err)
		if must(t, reply.Body.Close()); reply.StatusCode != http.StatusOK {
			t.Fatalf("a client gets %s", reply.Status)
		}
	}
	var last net.Conn
	for range maxConns {
		last = connect()
		ask(last)
	}
	for range maxConns + 1 {
		connect()
	}
	must(t, errors.Join(expect(t, "GET", url+"/", "", 503, "too many client connections"), expect(t, "GET", url+"/healthz", "", 200)))
	ask(last)
	must(t, last.Close())
	testcluster.Eventually(t, func() error { return expect(t, "GET", url+"/", "", 200) })
}
