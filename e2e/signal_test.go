package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestKilledNodesCostWritersOnlyAPause(t *testing.T) {
	t.Parallel()
	s := start(t, standard)
	l := startTally(s)
	for _, victim := range []func() string{s.leader, func() string { return "vnode1" }, s.leader, func() string { return "vnode2" }} {
		l.advance()
		name := victim()
		must(t, s.Kill(name))
		l.advance()
		s.restart(name)
	}
	l.finish()
}

func TestKillingEveryNodeAtOnceLosesNothing(t *testing.T) {
	t.Parallel()
	s := start(t, standard)
	l := startTally(s)
	names := s.names()
	for range 2 {
		l.advance()
		for _, name := range names {
			must(t, s.Process(name).Signal(syscall.SIGKILL))
		}
		must(t, s.Close())
		s.restart(names...)
	}
	l.finish()
}

var newLeader = regexp.MustCompile(`msg="new leader" .*name=(\S+)`)

func TestSIGTERMHandsOverAndExitsWithZero(t *testing.T) {
	t.Parallel()
	s := start(t, standard)
	l := startTally(s)
	l.advance()
	name := s.leader()
	must(t, s.Stop(testcluster.Context(t), name))
	// Only a hand-over lets it hear of its successor.
	if leaders := newLeader.FindAllStringSubmatch(readText(t, s.LogPath(name)), -1); leaders[len(leaders)-1][1] == name {
		t.Fatalf("%s still led when it exited", name)
	}
	must(t, s.Stop(testcluster.Context(t), "vnode1"))
	l.advance()
	s.restart(name, "vnode1")

	// The last to go have no majority to hand over to.
	names := s.names()
	for _, name := range names {
		must(t, s.Stop(testcluster.Context(t), name))
	}
	s.restart(names...)
	l.finish()
}

func TestResumedLeaderServesNoStaleStrictRead(t *testing.T) {
	t.Parallel()
	s := start(t, layout{cores: 3})
	for _, value := range []string{"first", "second"} {
		ctx, name := testcluster.Context(t), s.leader()
		// Each reader is a session that has seen nothing of the next write.
		var readers []*client.DB
		for range 4 {
			readers = append(readers, s.dial(name))
			must(t, readers[len(readers)-1].Put(ctx, "key", []byte("stale")))
		}
		writer := s.dial(s.names(name)...)

		must(t, s.Process(name).Signal(syscall.SIGSTOP))
		_, err := admin.Cluster{Addrs: s.addrs(s.names(name)...)}.AwaitLeader(ctx, func(leader string) bool { return leader != name })
		must(t, err)
		must(t, writer.Put(ctx, "key", []byte(value)))

		// These wait in its sockets, beside the news that it has been deposed.
		var reading sync.WaitGroup
		for _, db := range readers {
			reading.Go(func() {
				if got, err := db.Get(ctx, "key", client.Strict()); err != nil || string(got) != value {
					t.Errorf("%s answered %q, error %v, after %q was acknowledged", name, got, err, value)
				}
			})
		}
		err = writer.Put(ctx, "other", nil)
		must(t, s.Process(name).Signal(syscall.SIGCONT))
		reading.Wait()
		must(t, err)
		s.restart()
	}
}

func TestVnodeThatFallsBehindTheLogStartsAgain(t *testing.T) {
	t.Parallel()
	s := start(t, layout{cores: 1, vnodes: 1, coreFlags: []string{"--log-retain", "64KiB", "--owner-grace", "1h"}})
	ctx, writer, reader := testcluster.Context(t), s.dial("core1"), s.dial("vnode1")
	must(t, reader.Put(ctx, "changed", []byte("old")))
	must(t, reader.Put(ctx, "deleted", []byte("old")))

	must(t, s.Process("vnode1").Signal(syscall.SIGSTOP))
	s.overflowLog(writer)
	must(t, writer.Put(ctx, "changed", []byte("new")))
	must(t, writer.Delete(ctx, "deleted"))
	must(t, s.Process("vnode1").Signal(syscall.SIGCONT))

	values, err := reader.GetMany(ctx, []string{"changed", "deleted"}, client.Strict())
	if err != nil || string(values[0]) != "new" || values[1] != nil {
		t.Fatalf("read %q, error %v", values, err)
	}
	if !strings.Contains(readText(t, s.LogPath("vnode1")), "fell behind the retained log") {
		t.Fatal("the vnode caught up from the log")
	}
	s.restart()
	s.verify()
}

// overflowLog writes more than a stalled reader's sockets hold, and waits until a
// lone core has truncated it.
func (s site) overflowLog(db *client.DB) {
	value := make([]byte, units.MiB)
	for range 32 {
		must(s.t, db.Put(testcluster.Context(s.t), "filler", value))
	}
	testcluster.Eventually(s.t, func() error {
		status, err := s.status("core1")
		if err == nil && status.LogBytes > 2*units.MiB {
			err = fmt.Errorf("the log has %d bytes", status.LogBytes)
		}
		return err
	})
}
