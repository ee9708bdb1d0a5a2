package systems

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	etcd "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

// Etcd starts three members.
func (site Site) Etcd(ctx context.Context) (*System, error) {
	const members = 3
	s, err := site.newSystem("etcd")
	if err != nil {
		return nil, err
	}
	addrs, err := s.freeAddrs(2 * members)
	if err != nil {
		return s.started(err)
	}
	clients, peers := addrs[:members], addrs[members:]
	var initial []string
	for i, peer := range peers {
		initial = append(initial, fmt.Sprintf("etcd%d=http://%s", i+1, peer))
	}
	for i := 0; i < members && err == nil; i++ {
		name := fmt.Sprint("etcd", i+1)
		err = s.launch(name, filepath.Join(site.Bin, "etcd"), "--name", name, "--data-dir", filepath.Join(s.dir, name),
			"--listen-client-urls", "http://"+clients[i], "--advertise-client-urls", "http://"+clients[i],
			"--listen-peer-urls", "http://"+peers[i], "--initial-advertise-peer-urls", "http://"+peers[i],
			"--initial-cluster", strings.Join(initial, ","), "--quota-backend-bytes", "8000000000", "--log-level", "error")
	}
	if err != nil {
		return s.started(err)
	}
	c, err := etcd.New(etcd.Config{Endpoints: clients, Logger: zap.NewNop()})
	if err != nil {
		return s.started(err)
	}
	s.closers = append(s.closers, c.Close)
	s.Store, s.NoSession = etcdStore{c, false}, true
	s.Variants = map[string]func() (workload.Store, error){Linearizable: ready(etcdStore{c, true})}
	return s.started(await(ctx, func(ctx context.Context) error {
		_, err := c.Get(ctx, "ready")
		return err
	}))
}

type etcdStore struct {
	client       *etcd.Client
	linearizable bool
}

// get reads at a revision or, with 0, at the member's newest.
func (e etcdStore) get(ctx context.Context, key string, revision int64) (value []byte, changedAt, readAt int64, err error) {
	opts := []etcd.OpOption{etcd.WithRev(revision)}
	if !e.linearizable || revision > 0 {
		opts = append(opts, etcd.WithSerializable())
	}
	for {
		reply, err := e.client.Get(ctx, key, opts...)
		switch {
		case err == rpctypes.ErrFutureRev: //nolint:errorlint // the client returns this very value
			continue // the request went to a member that is behind
		case err != nil:
			return nil, 0, 0, err
		case len(reply.Kvs) == 0:
			return nil, 0, reply.Header.Revision, nil
		}
		return reply.Kvs[0].Value, reply.Kvs[0].ModRevision, reply.Header.Revision, nil
	}
}

func (e etcdStore) Read(ctx context.Context, keys []string, together bool, use func(int, []byte) error) error {
	if together {
		return errors.New("reading keys together is not measured on etcd")
	}
	var revision int64
	for i, key := range keys {
		value, _, readAt, err := e.get(ctx, key, revision)
		if err == nil {
			err = use(i, value)
		}
		if err != nil {
			return err
		}
		revision = cmp.Or(revision, readAt)
	}
	return nil
}

func (e etcdStore) Update(ctx context.Context, key string, change func([]byte) ([]byte, error)) error {
	for {
		value, changedAt, _, err := e.get(ctx, key, 0)
		if err == nil {
			value, err = change(value)
		}
		if err != nil {
			return err
		}
		reply, err := e.client.Txn(ctx).If(etcd.Compare(etcd.ModRevision(key), "=", changedAt)).Then(etcd.OpPut(key, string(value))).Commit()
		if err != nil || reply.Succeeded {
			return err
		}
	}
}

func (e etcdStore) Put(ctx context.Context, keys []string, values [][]byte) error {
	if len(keys) == 1 {
		_, err := e.client.Put(ctx, keys[0], string(values[0]))
		return err
	}
	puts := make([]etcd.Op, len(keys))
	for i := range puts {
		puts[i] = etcd.OpPut(keys[i], string(values[i]))
	}
	_, err := e.client.Txn(ctx).Then(puts...).Commit()
	return err
}
