package systems

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

// Durability is what Redis does before a write is acknowledged.
type Durability int

const (
	// Volatile keeps nothing.
	Volatile Durability = iota
	// Synced syncs every write.
	Synced
	// Replicated is Synced with two such replicas, one of which must have the write.
	Replicated
)

// Redis starts a server, with replicas if durability calls for them. Clients use only the first.
func (site Site) Redis(ctx context.Context, durability Durability) (*System, error) {
	s, err := site.newSystem("redis")
	if err != nil {
		return nil, err
	}
	replicas := 0
	if durability == Replicated {
		replicas = 2
	}
	addrs, err := s.freeAddrs(1 + replicas)
	if err != nil {
		return s.started(err)
	}
	s.RedisAddr = addrs[0]
	if err := s.launchRedis("redis", s.RedisAddr, durability); err != nil {
		return s.started(err)
	}
	var c rueidis.Client
	if err := await(ctx, func(context.Context) (err error) {
		c, err = rueidis.NewClient(rueidis.ClientOption{InitAddress: addrs[:1], ForceSingleClient: true, CacheSizeEachConn: cacheBytes})
		return err
	}); err != nil {
		return s.started(err)
	}
	pooled := goredis.NewClient(&goredis.Options{Addr: s.RedisAddr, PoolSize: 128})
	s.closers = append(s.closers, pooled.Close, func() error { c.Close(); return nil })
	store := rueidisStore{client: c, replicated: replicas > 0}
	s.Store = store
	// One client for all lets rueidis put the most commands in each write.
	s.Counters = map[string]func() ([]workload.Counter, error){"": func() ([]workload.Counter, error) { return []workload.Counter{store}, nil }}
	if replicas > 0 {
		return s.started(s.replicate(ctx, c, addrs[1:]))
	}
	s.Variants = map[string]func() (workload.Store, error){Cached: ready(rueidisStore{client: c, cached: true}), GoRedis: ready(goRedisStore{pooled})}
	return s, nil
}

func (s *System) launchRedis(name, addr string, durability Durability, flags ...string) error {
	host, port, _ := net.SplitHostPort(addr)
	dir := filepath.Join(s.dir, name)
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	argv := []string{"redis-server", "--bind", host, "--port", port, "--dir", dir, "--save", "", "--protected-mode", "no"}
	if durability != Volatile {
		argv = append(argv, "--appendonly", "yes", "--appendfsync", "always")
	}
	if durability == Replicated { // a replica need not wait to start, and is not dropped for lagging
		argv = append(argv, "--repl-diskless-sync-delay", "0", "--client-output-buffer-limit", "replica 0 0 0")
	}
	return s.launch(name, append(argv, flags...)...)
}

// replicate starts replicas at addrs, and waits until all acknowledge the primary's writes.
func (s *System) replicate(ctx context.Context, primary rueidis.Client, addrs []string) error {
	host, port, _ := net.SplitHostPort(s.RedisAddr)
	for i, addr := range addrs {
		if err := s.launchRedis(fmt.Sprint("replica", i+1), addr, Replicated, "--replicaof", host, port); err != nil {
			return err
		}
	}
	return await(ctx, func(ctx context.Context) error {
		const patienceMillis = 100
		set, wait := primary.B().Set().Key("ready").Value(""), primary.B().Wait().Numreplicas(int64(len(addrs))).Timeout(patienceMillis)
		following, err := primary.DoMulti(ctx, set.Build(), wait.Build())[1].AsInt64()
		if err == nil && int(following) < len(addrs) {
			err = fmt.Errorf("%d of Redis's %d replicas follow it", following, len(addrs))
		}
		return err
	})
}
