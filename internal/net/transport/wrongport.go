package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	// suspiciousSilence is how long a greeting goes unanswered before the port is probed.
	// Redis and HTTP servers wait for the end of a line, which a greeting lacks.
	suspiciousSilence = 150 * time.Millisecond
	probeTimeout      = time.Second
	// probeRequest changes nothing anywhere. An HTTP server gives a status line, also if it
	// wants TLS; a Redis server gives an error; and a node refuses it as a frame.
	probeRequest = "HEAD / HTTP/1.0\r\n\r\n"
)

// WrongPortError says that an address serves another protocol. It has wire.CodeFormat.
type WrongPortError struct {
	// Protocol is "a Redis" or "an HTTP".
	Protocol string
}

func (e *WrongPortError) Error() string {
	return "this is " + e.Protocol + " port; give the node's own port, the one of its --listen"
}

func (e *WrongPortError) Unwrap() error {
	return &wire.Error{Code: wire.CodeFormat, Message: e.Error()}
}

// introduceOrIdentify is introduce for an address that is not known to be a node's. If no
// node answers there, it finds out what does.
func (c *Conn) introduceOrIdentify(ctx context.Context, self *wire.Hello) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	found := make(chan error, 1)
	probing := time.AfterFunc(suspiciousSilence, func() {
		wrong := identify(ctx, c.socket.RemoteAddr().String(), self.Credentials.TLS())
		if found <- wrong; wrong != nil {
			c.Close()
		}
	})
	defer probing.Stop()
	err := c.introduce(ctx, self)
	if code := wire.CodeOf(err); err == nil || code != 0 && code != wire.CodeFormat && code != wire.CodeDenied && code != wire.CodeTooLarge {
		return err
	}
	if probing.Stop() {
		probing.Reset(0)
	}
	if wrong := <-found; wrong != nil {
		return wrong
	}
	return err
}

// identify returns a *WrongPortError if addr serves Redis or HTTP, and otherwise nil.
func identify(ctx context.Context, addr string, config *tls.Config) error {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	answer := probe(ctx, addr, nil)
	if config != nil && (len(answer) == 0 || answer[0] == tlsAlert) {
		answer = probe(ctx, addr, config)
	}
	switch {
	case bytes.HasPrefix(answer, []byte("HTTP/")):
		return &WrongPortError{Protocol: "an HTTP"}
	case bytes.HasPrefix(answer, []byte("-ERR ")), bytes.HasPrefix(answer, []byte("-NOAU")), bytes.HasPrefix(answer, []byte("-DENI")):
		return &WrongPortError{Protocol: "a Redis"}
	}
	return nil
}

// tlsAlert is the first byte of the record with which a TLS server may refuse plain text.
const tlsAlert = 21

// probe returns the first bytes of the answer to probeRequest, if there is one.
func probe(ctx context.Context, addr string, config *tls.Config) []byte {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil
	}
	defer socket.Close() //nolint:errcheck // nothing depends on what was sent
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	conn := socket
	if config != nil {
		conn = tls.Client(socket, config)
	}
	answer := make([]byte, len("HTTP/"))
	_, writeErr := io.WriteString(conn, probeRequest)
	if _, err := io.ReadFull(conn, answer); errors.Join(writeErr, err) != nil {
		return nil
	}
	return answer
}
