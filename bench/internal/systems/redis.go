package systems

import (
	"context"
	"net"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

// Redis starts one server, which syncs every write or, unless durable, keeps nothing.
func (site Site) Redis(ctx context.Context, durable bool) (*System, error) {
	s, err := site.newSystem("redis")
	if err != nil {
		return nil, err
	}
	addrs, err := s.freeAddrs(1)
	if err != nil {
		return s.started(err)
	}
	s.redisAddr = addrs[0]
	host, port, _ := net.SplitHostPort(addrs[0])
	argv := []string{"redis-server", "--bind", host, "--port", port, "--dir", s.dir, "--save", "", "--protected-mode", "no"}
	if durable {
		argv = append(argv, "--appendonly", "yes", "--appendfsync", "always")
	}
	if err := s.launch("redis", argv...); err != nil {
		return s.started(err)
	}
	var c rueidis.Client
	if err := await(ctx, func(context.Context) (err error) {
		c, err = rueidis.NewClient(rueidis.ClientOption{InitAddress: addrs, ForceSingleClient: true, CacheSizeEachConn: cacheBytes})
		return err
	}); err != nil {
		return s.started(err)
	}
	pooled := goredis.NewClient(&goredis.Options{Addr: addrs[0], PoolSize: 128})
	s.closers = append(s.closers, pooled.Close, func() error { c.Close(); return nil })
	s.Store = rueidisStore{c, false}
	s.Variants = map[string]func() (workload.Store, error){Cached: ready(rueidisStore{c, true}), GoRedis: ready(goRedisStore{pooled})}
	return s, nil
}

// RedisProtocol starts the usual RAM-DUR cluster or a durable Redis, and returns where
// it speaks the Redis protocol.
func (site Site) RedisProtocol(ctx context.Context, ours bool) (s *System, addr string, err error) {
	if !ours {
		if s, err = site.Redis(ctx, true); err != nil {
			return nil, "", err
		}
		return s, s.redisAddr, nil
	}
	r, err := site.RAMDUR(ctx, 3)
	if err != nil {
		return nil, "", err
	}
	spec, _ := r.Cluster.Spec("vnode1")
	return r.System, spec.RedisAddr(), nil
}

// rueidisStore pipelines the reads of all clients by itself. WATCH needs a
// connection to itself, which comes from a pool.
type rueidisStore struct {
	client rueidis.Client
	cached bool
}

func (r rueidisStore) Read(ctx context.Context, keys []string, together bool, use func(int, []byte) error) (err error) {
	c := r.client
	var replies []rueidis.RedisMessage
	if together {
		replies, err = c.Do(ctx, c.B().Mget().Key(keys...).Build()).ToArray()
	}
	for i := 0; i < len(keys) && err == nil; i++ {
		var value []byte
		switch {
		case together:
			value, err = replies[i].AsBytes()
		case r.cached:
			value, err = c.DoCache(ctx, c.B().Get().Key(keys[i]).Cache(), time.Hour).AsBytes()
		default:
			value, err = c.Do(ctx, c.B().Get().Key(keys[i]).Build()).AsBytes()
		}
		if err == nil {
			err = use(i, value)
		}
	}
	return err
}

func (r rueidisStore) Update(ctx context.Context, key string, change func([]byte) ([]byte, error)) error {
	return r.client.Dedicated(func(c rueidis.DedicatedClient) error {
		for {
			value, err := c.DoMulti(ctx, c.B().Watch().Key(key).Build(), c.B().Get().Key(key).Build())[1].AsBytes()
			if err == nil {
				value, err = change(value)
			}
			if err != nil {
				return err
			}
			set := c.B().Set().Key(key).Value(rueidis.BinaryString(value)).Build()
			if err := c.DoMulti(ctx, c.B().Multi().Build(), set, c.B().Exec().Build())[2].Error(); !rueidis.IsRedisNil(err) {
				return err
			}
		}
	})
}

func (r rueidisStore) Put(ctx context.Context, keys []string, values [][]byte) error {
	set := r.client.B().Mset().KeyValue()
	for i, key := range keys {
		set = set.KeyValue(key, rueidis.BinaryString(values[i]))
	}
	return r.client.Do(ctx, set.Build()).Error()
}
