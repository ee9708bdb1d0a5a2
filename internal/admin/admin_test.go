package admin_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var must = testcluster.Must

func wantError(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Errorf("error is %v; want %q", err, phrase)
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, syscall.ENOSPC }

// The steps share a cluster, which loses a node now and then.
func TestOperatorsRequestsThroughAVnode(t *testing.T) {
	const keys = 100
	c, ctx := testcluster.Start(t, local.Config{Cores: 3, Vnodes: 2}), testcluster.Context(t)
	must(t, c.Dial().Update(ctx, func(tx *client.Tx) (err error) {
		for i := range keys {
			err = errors.Join(err, tx.Put(fmt.Sprintf("k%02d", i), []byte("value")))
		}
		return err
	}))
	operator := admin.Cluster{Addrs: []string{c.Addr("vnode1")}}
	backUp := func(from admin.Cluster, out io.Writer, opts admin.BackupOptions) (admin.BackupSummary, error) {
		opts.Patience = testcluster.Patience
		return from.Backup(ctx, out, opts)
	}

	t.Run("status", func(t *testing.T) {
		status, err := operator.Await(ctx, admin.Settled(c.Running()...))
		must(t, err)
		var names []string
		for _, node := range status.Nodes {
			if names = append(names, node.Name); node.Addr != c.Addr(node.Name) || (node.Partitions == 128) != (node.Role == cluster.RoleVnode) {
				t.Errorf("%s is described as %+v", node.Name, node)
			}
		}
		if !slices.Equal(names, c.Running()) || status.Version != 1 {
			t.Errorf("the status lists %v at version %d", names, status.Version)
		}
		wantError(t, admin.Settled("vnode3")(status), "vnode3 has not joined")
	})
	t.Run("verify", func(t *testing.T) {
		v, err := operator.Verify(ctx, testcluster.Patience)
		must(t, err)
		var compared uint64
		for _, node := range v.Nodes {
			compared += node.Keys
		}
		if must(t, v.Err()); compared != 4*keys { // each core, and the vnodes between them
			t.Errorf("%d keys were compared", compared)
		}
	})
	t.Run("member", func(t *testing.T) {
		_, err := operator.Member(ctx, wire.MemberRequest{Action: wire.MemberRemove, Name: "core9"})
		wantError(t, err, "core9")
		roster, err := operator.Member(ctx, wire.MemberRequest{Action: wire.MemberLead, Name: "core2"})
		must(t, err)
		if leader, _ := roster.Members.ByID(roster.Leader); leader.Name != "core2" || len(roster.Members.Cores) != 3 {
			t.Errorf("after the hand-over the roster is %+v", roster)
		}
	})
	t.Run("backup", func(t *testing.T) {
		var visited []string
		summary, err := backUp(operator, io.Discard, admin.BackupOptions{
			Range: kv.Range{Start: []byte("k10"), End: []byte("k12")},
			Visit: func(row *kv.Row) error {
				visited = append(visited, string(row.Key))
				return nil
			},
		})
		if must(t, err); summary.Keys != 2 || summary.Version != 1 || !slices.Equal(visited, []string{"k10", "k11"}) {
			t.Errorf("a backup of two keys: %+v, with %q", summary, visited)
		}
		if _, err := backUp(operator, fullDisk{}, admin.BackupOptions{}); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("a backup to a full disk: %v", err)
		}
		summary, err = backUp(admin.Cluster{Addrs: operator.Addrs, Direct: true}, io.Discard, admin.BackupOptions{})
		if must(t, err); summary.Version != 1 || !strings.HasPrefix(summary.Core, "core") {
			t.Errorf("a backup through a vnode: %+v", summary)
		}
	})
	t.Run("a core is down", func(t *testing.T) {
		must(t, c.Kill("core3"))
		v, err := operator.Verify(ctx, testcluster.Patience)
		must(t, err)
		wantError(t, v.Err(), "core3 was not checked: it is down")
		_, err = admin.Cluster{Addrs: []string{c.Addr("core3"), c.Addr("vnode1")}}.Status(ctx)
		must(t, err)
		if _, err = (admin.Cluster{Addrs: []string{c.Addr("core3")}}).Status(ctx); !errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("status from a closed port: %v", err)
		}
	})
	t.Run("the majority is lost", func(t *testing.T) {
		must(t, c.Kill("core2"))
		_, err := operator.Await(ctx, func(status *wire.Status) error {
			if status.Leader != "" || status.Nodes[0].State != wire.StateStale {
				return fmt.Errorf("the leader is %q, and core1 is %s", status.Leader, status.Nodes[0].State)
			}
			return nil
		})
		must(t, err)
		var file bytes.Buffer
		if _, err = operator.Backup(ctx, &file, admin.BackupOptions{Patience: time.Second}); err == nil || file.Len() > 0 {
			t.Errorf("a backup without a majority wrote %d bytes (%v)", file.Len(), err)
		}
		if summary, err := backUp(operator, &file, admin.BackupOptions{Stale: true}); err != nil || summary.Core != "core1" || summary.Keys != keys {
			t.Errorf("a stale backup: %+v, %v", summary, err)
		}
	})
}
