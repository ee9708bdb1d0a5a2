package network

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/ramdur/ramdur/internal/rig/proc"
)

// A node's proxy listens at proxyPort in the node's namespace, and only that port
// is ever cut.
const (
	proxyPort = 7400
	nodePort  = 7401
	prefixLen = 16
)

var bridgeAddr = netip.MustParseAddr("10.74.0.1")

// Isolated reports whether the process is in a network namespace in which nothing
// is up yet, so that nobody else can be relying on it.
func Isolated() bool {
	links, err := net.Interfaces()
	return err == nil && !slices.ContainsFunc(links, func(link net.Interface) bool { return link.Flags&net.FlagUp != 0 })
}

// Isolate returns a command that runs this program with args in a new network
// namespace. When ctx ends the program is interrupted.
func Isolate(ctx context.Context, args []string) (*exec.Cmd, error) {
	if os.Geteuid() != 0 {
		return nil, errors.New("network namespaces need root; without --netns the run needs no privileges")
	}
	for _, tool := range []string{"ip", "nft", "nsenter"} {
		if _, err := exec.LookPath(tool); err != nil {
			return nil, fmt.Errorf("network namespaces need iproute2, nftables and util-linux: %w", err)
		}
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return cmd.Process.Signal(os.Interrupt) }
	return cmd, nil
}

// namespaces joins the nodes by a bridge in this process's namespace, which is
// also that of the clients. No namespace has a name: each lasts only as long as a
// process holds it, so even a run that is killed leaves nothing behind.
type namespaces struct {
	mu     sync.Mutex
	byName map[string]namespace
	last   netip.Addr
	tables int
}

type namespace struct {
	file *os.File
	addr netip.Addr
}

func (ns namespace) path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.file.Fd()) }

func (ns namespace) enter() []string { return []string{"nsenter", "--net=" + ns.path()} }

// run feeds a script to a command inside the namespace.
func (ns namespace) run(script string, command ...string) (string, error) {
	argv := append(ns.enter(), command...)
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Stdin = strings.NewReader(script)
	output, err := cmd.CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w: %s", strings.Join(command, " "), err, output)
	}
	return string(output), nil
}

func (ns namespace) ip(format string, args ...any) error {
	_, err := ns.run(fmt.Sprintf(format, args...), "ip", "-batch", "-")
	return err
}

func currentNamespace() (*os.File, error) { return os.Open("/proc/thread-self/ns/net") }

func newNamespaces() (*namespaces, error) {
	if !Isolated() {
		return nil, errors.New("refusing to change a network namespace that is in use")
	}
	file, err := currentNamespace()
	if err != nil {
		return nil, err
	}
	home := namespace{file: file, addr: bridgeAddr}
	// A bridge without an address of its own takes one from its ports, which come and go.
	err = home.ip("link set lo up\nlink add bridge0 address 02:00:00:00:00:01 type bridge\naddr add %v/%d dev bridge0\nlink set bridge0 up\n", bridgeAddr, prefixLen)
	return &namespaces{byName: map[string]namespace{Clients: home}, last: bridgeAddr}, err
}

// attach gives a node a namespace, and returns a listener in it for the proxy.
func (k *namespaces) attach(spec *proc.Spec) (listener net.Listener, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.last = k.last.Next()
	home, ns := k.byName[Clients], namespace{addr: k.last}

	// The thread must come back and live on: the servers that it has started
	// would die with it.
	runtime.LockOSThread()
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		runtime.UnlockOSThread()
		return nil, fmt.Errorf("creating a network namespace: %w", err)
	}
	if ns.file, err = currentNamespace(); err == nil {
		config := net.ListenConfig{Control: bindFreely}
		listener, err = config.Listen(context.Background(), "tcp", netip.AddrPortFrom(ns.addr, proxyPort).String())
	}
	if err := unix.Setns(int(home.file.Fd()), unix.CLONE_NEWNET); err != nil {
		return nil, fmt.Errorf("leaving a network namespace: %w", err)
	}
	runtime.UnlockOSThread()
	if err != nil {
		return nil, err
	}

	k.byName[spec.Name] = ns
	spec.Flags = append(slices.Clip(spec.Flags), "--insecure") // beyond loopback, but within the run's namespaces
	spec.Listen, spec.Command = netip.AddrPortFrom(ns.addr, nodePort).String(), append(ns.enter(), spec.Command...)
	if err = home.ip("link add %[1]s type veth peer name eth0 netns %[2]s\nlink set %[1]s master bridge0 up\n", spec.Name, ns.path()); err == nil {
		err = ns.ip("link set lo up\naddr add %v/%d dev eth0\nlink set eth0 up\n", ns.addr, prefixLen)
	}
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// bindFreely lets a socket take an address that no interface has yet.
func bindFreely(_, _ string, conn syscall.RawConn) (err error) {
	return errors.Join(conn.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) }), err)
}

func (k *namespaces) detach(name string) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	ns := k.byName[name]
	delete(k.byName, name)
	return errors.Join(k.byName[Clients].ip("link delete %s\n", name), ns.file.Close())
}

var packetCounts = regexp.MustCompile(`counter packets (\d+)`)

// cut has the receiver of each flow drop its packets, in a table of its own.
func (k *namespaces) cut(flows []Flow) (lift func() (int64, error), err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.tables++
	table := fmt.Sprintf("ip cut%d", k.tables)
	rules := map[string]string{}
	for _, flow := range flows {
		sender, receiver, port := flow.Caller, flow.Callee, "dport"
		if flow.Reply {
			sender, receiver, port = receiver, sender, "sport"
		}
		if from := k.byName[sender]; from.file != nil && k.byName[receiver].file != nil {
			rules[receiver] += fmt.Sprintf("ip saddr %v tcp %s %d counter drop\n", from.addr, port, proxyPort)
		}
	}
	for receiver, drops := range rules {
		script := fmt.Sprintf("table %s {\nchain input {\ntype filter hook input priority 0\n%s}\n}\n", table, drops)
		if _, err := k.byName[receiver].run(script, "nft", "-f", "-"); err != nil {
			return nil, err
		}
	}
	return func() (packets int64, err error) {
		k.mu.Lock()
		defer k.mu.Unlock()
		for receiver := range rules {
			ns, attached := k.byName[receiver]
			if !attached {
				continue
			}
			listing, listErr := ns.run("", "nft", "list table "+table)
			_, deleteErr := ns.run("", "nft", "delete table "+table)
			err = errors.Join(err, listErr, deleteErr)
			for _, match := range packetCounts.FindAllStringSubmatch(listing, -1) {
				n, failure := strconv.ParseInt(match[1], 10, 64)
				packets, err = packets+n, errors.Join(err, failure)
			}
		}
		return packets, err
	}, nil
}
