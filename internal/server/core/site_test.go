package core_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

// site runs cores by hand, from any directory and at any address.
type site struct {
	t      *testing.T
	logger *slog.Logger
	addrs  []string
	disks  []*simDisk
	cores  []*core.Core
}

// newSite has a disk and an unused address for each of some cores, which are not started.
func newSite(t *testing.T, disks ...*simDisk) *site {
	s := &site{t: t, logger: testcluster.Logger(t), disks: disks, cores: make([]*core.Core, len(disks))}
	host := local.Loopback()
	for range disks {
		listener, err := net.Listen("tcp", host+":0")
		must(t, err)
		defer func() { must(t, listener.Close()) }()
		s.addrs = append(s.addrs, listener.Addr().String())
	}
	t.Cleanup(func() {
		for _, c := range s.cores {
			if c != nil {
				_ = c.Kill() // a test looks at the failures that it expects
			}
		}
	})
	return s
}

// foundSite returns a new cluster of three whose counter is 1.
func foundSite(t *testing.T) *site {
	s := newSite(t, newSimDisk(), newSimDisk(), newSimDisk())
	must(t, s.startWith(0, func(cfg *core.Config) { cfg.Join = nil }))
	s.start(1, 2)
	s.awaitVoters(3)
	s.wantIncrement(1)
	return s
}

// copied returns the site's disks, as they are, at other addresses.
func (s *site) copied() *site {
	var disks []*simDisk
	for _, d := range s.disks {
		disks = append(disks, &simDisk{mem: d.mem.CrashClone(vfs.CrashCloneCfg{})})
	}
	return newSite(s.t, disks...)
}

func (s *site) startWith(i int, adjust func(*core.Config)) (err error) {
	name := fmt.Sprint("core", i+1)
	cfg := core.Config{
		Name: name, DataDir: "/srv/core", FS: s.disks[i].mount(), Listen: s.addrs[i], Join: slices.Clone(s.addrs),
		Logger: s.logger.With("node", name, "at", s.addrs[i]),
	}
	adjust(&cfg)
	s.cores[i], err = core.Start(testcluster.Context(s.t), cfg)
	return err
}

func (s *site) start(cores ...int) {
	s.t.Helper()
	for _, i := range cores {
		must(s.t, s.startWith(i, func(*core.Config) {}))
	}
}

func (s *site) kill(cores ...int) {
	s.t.Helper()
	for _, i := range cores {
		must(s.t, s.cores[i].Kill())
		s.cores[i] = nil
	}
}

// move gives some stopped cores new addresses.
func (s *site) move(cores ...int) {
	for _, i := range cores {
		s.addrs[i] = newSite(s.t, newSimDisk()).addrs[0]
	}
}

func (s *site) leader() int {
	s.t.Helper()
	name, err := admin.Cluster{Addrs: s.running()}.AwaitLeader(testcluster.Context(s.t), func(string) bool { return true })
	must(s.t, err)
	return int(name[len("core")] - '1')
}

func (s *site) running() (addrs []string) {
	for _, c := range s.cores {
		if c != nil {
			addrs = append(addrs, c.Addr())
		}
	}
	return addrs
}

func (s *site) roster() (*wire.Roster, error) {
	return admin.Cluster{Addrs: s.running()}.Member(testcluster.Context(s.t), wire.MemberRequest{Action: wire.MemberList})
}

// awaitVoters waits until n cores run, serve, and vote at their present addresses.
func (s *site) awaitVoters(n int) {
	s.t.Helper()
	testcluster.Eventually(s.t, func() error {
		for _, c := range s.cores {
			if c != nil && isClosed(c.Failed()) {
				s.t.Fatal(c.Stop())
			}
		}
		roster, err := s.roster()
		if err != nil {
			return err
		}
		for _, addr := range s.running() {
			err = errors.Join(err, serving(addr))
		}
		present := slices.DeleteFunc(roster.Members.Voters(), func(c cluster.Core) bool { return !slices.Contains(s.running(), c.Addr) })
		if err == nil && (len(present) != n || len(roster.Members.Cores) != len(s.cores)) {
			err = fmt.Errorf("the members are %+v", roster.Members.Cores)
		}
		return err
	})
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// dial returns a client of some addresses that ends with the test.
func dial(t *testing.T, addrs []string, opts ...client.Option) *client.DB {
	t.Helper()
	db, err := client.Dial(testcluster.Context(t), addrs, append([]client.Option{client.WithRetryTimeout(testcluster.Patience)}, opts...)...)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

func (s *site) wantIncrement(want int64) {
	s.t.Helper()
	db := dial(s.t, s.running(), client.WithDirect())
	if sum, err := db.Increment(testcluster.Context(s.t), "counter", 1); sum != want || err != nil {
		s.t.Fatalf("the counter is %d, %v; want %d", sum, err, want)
	}
	must(s.t, db.Close())
}

// wantRefused waits for a core to stop of its own accord.
func (s *site) wantRefused(i int, phrases ...string) {
	s.t.Helper()
	await(s.t, s.cores[i].Name()+" to be refused", s.cores[i].Failed())
	wantError(s.t, s.cores[i].Stop(), phrases...)
	s.cores[i] = nil
}

func (s *site) verify() {
	s.t.Helper()
	v, err := admin.Cluster{Addrs: s.running()}.Verify(testcluster.Context(s.t), testcluster.Patience)
	must(s.t, err)
	for _, node := range v.Nodes {
		if node.Unchecked != "" || len(node.Differences) > 0 {
			s.t.Fatalf("verifying %s: unchecked %q, differences %q", node.Name, node.Unchecked, node.Differences)
		}
	}
}
