package admin_test

import (
	"io"
	"testing"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestABackupIsAskedOfTheGivenNodeIfNoCoreCanBeReached(t *testing.T) {
	closed, err := transport.Listen("127.0.0.1:0", "")
	must(t, err)
	open, err := transport.Listen("127.0.0.1:0", "")
	must(t, err)
	defer open.Close()
	closed.Close()

	server := transport.NewServer(wire.Hello{Node: wire.Node{Role: cluster.RoleVnode, Name: "vnode1", Addr: open.Addr()}}, units.MiB, testcluster.Logger(t))
	defer server.Close()
	server.Handle(wire.OpMember, func(req *transport.Request) error {
		req.Reply(&wire.Roster{Leader: 1, Members: cluster.Membership{Epoch: 1, LastID: 1, Cores: []cluster.Core{{ID: 1, Name: "core1", Addr: closed.Addr()}}}})
		return nil
	})
	server.Handle(wire.OpBackup, func(*transport.Request) error { return wire.Errorf(wire.CodeRefused, "the vnode was asked") })
	open.Attach(server)

	_, err = admin.Cluster{Addrs: []string{open.Addr()}}.Backup(testcluster.Context(t), io.Discard, admin.BackupOptions{Patience: testcluster.Patience})
	wantError(t, err, "the vnode was asked")
}
