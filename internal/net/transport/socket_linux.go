package transport

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"github.com/ramdur/ramdur/internal/data/units"
)

// directSocket reads and writes without telling the scheduler of each system call.
// The socket never blocks, so there is nothing to tell; and telling wakes the runtime's
// monitor thread, which then polls every 20 µs. Waiting still goes through the poller.
type directSocket struct {
	*net.TCPConn
	raw     syscall.RawConn
	in, out transfer
}

// transfer is one direction's system call, set up once so that it allocates nothing.
type transfer struct {
	trap  uintptr
	try   func(fd uintptr) (done bool)
	buf   []byte
	n     int
	errno syscall.Errno
}

// directBytes bounds one call, during which the goroutine cannot be preempted.
const directBytes = 256 * units.KiB

// Direct returns a faster form of a TCP connection, for one reader and one writer at a time.
func Direct(nc net.Conn) net.Conn {
	tcp, ok := nc.(*net.TCPConn)
	if !ok {
		return nc
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return nc
	}
	s := &directSocket{TCPConn: tcp, raw: raw, in: transfer{trap: syscall.SYS_READ}, out: transfer{trap: syscall.SYS_WRITE}}
	s.in.try, s.out.try = s.in.call, s.out.call
	return s
}

func (t *transfer) call(fd uintptr) (done bool) {
	for {
		n, _, errno := syscall.RawSyscall(t.trap, fd, uintptr(unsafe.Pointer(&t.buf[0])), uintptr(min(len(t.buf), directBytes)))
		if t.n, t.errno = int(n), errno; errno != syscall.EINTR {
			return errno != syscall.EAGAIN
		}
	}
}

func (t *transfer) run(wait func(func(uintptr) bool) error, name string, buf []byte) (int, error) {
	t.buf = buf
	err := wait(t.try)
	if t.buf = nil; err == nil && t.errno != 0 {
		err = os.NewSyscallError(name, t.errno)
	}
	if err != nil {
		return 0, err
	}
	return t.n, nil
}

func (s *directSocket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	n, err := s.in.run(s.raw.Read, "read", p)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (s *directSocket) Write(p []byte) (written int, err error) {
	var n int
	for ; written < len(p) && err == nil; written += n {
		n, err = s.out.run(s.raw.Write, "write", p[written:])
	}
	return written, err
}
