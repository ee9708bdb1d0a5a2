// Package clients_test runs Go's Redis clients against a node. It is in this module so
// that users of the library do not depend on them.
package clients_test

import (
	"errors"
	"net"
	"slices"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/rueidis"

	"github.com/ramdur/ramdur/internal/redis"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var must = testcluster.Must

func serve(t *testing.T) (addr string) {
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(redis.Serve(listener, c.Server("vnode1").Service, nil).Close)
	return listener.Addr().String()
}

func TestGoRedis(t *testing.T) {
	c, ctx := goredis.NewClient(&goredis.Options{Addr: serve(t)}), testcluster.Context(t)
	defer func() { must(t, c.Close()) }()
	must(t, c.Set(ctx, "a", 100, time.Hour).Err())
	for _, interfere := range []bool{true, false} {
		err := c.Watch(ctx, func(tx *goredis.Tx) error {
			if interfere {
				must(t, c.Incr(ctx, "a").Err())
			}
			_, err := tx.TxPipelined(ctx, func(p goredis.Pipeliner) error {
				return errors.Join(p.DecrBy(ctx, "a", 10).Err(), p.IncrBy(ctx, "b", 10).Err())
			})
			return err
		}, "a")
		if errors.Is(err, goredis.TxFailedErr) != interfere || !interfere && err != nil {
			t.Fatalf("with interference %t: %v", interfere, err)
		}
	}
	var got []string
	for cursor, first := uint64(0), true; first || cursor != 0; first = false {
		keys, next, err := c.Scan(ctx, cursor, "", 1).Result()
		must(t, err)
		for _, key := range keys {
			got = append(got, key, c.Get(ctx, key).Val())
		}
		cursor = next
	}
	if err := c.Get(ctx, "c").Err(); !errors.Is(err, goredis.Nil) || !slices.Equal(got, []string{"a", "91", "b", "10"}) || c.Command(ctx).Val()["get"].Arity != 2 {
		t.Errorf("the store holds %v; a missing key gives %v", got, err)
	}
}

func TestRueidis(t *testing.T) {
	c, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{serve(t)}, DisableCache: true})
	must(t, err)
	defer c.Close()
	replies := c.DoMulti(testcluster.Context(t), c.B().Set().Key("a").Value("1").Build(), c.B().Get().Key("none").Build(),
		c.B().Multi().Build(), c.B().Incr().Key("a").Build(), c.B().Incr().Key("b").Build(), c.B().Exec().Build())
	if sums, err := replies[5].AsIntSlice(); !slices.Equal(sums, []int64{2, 1}) || !rueidis.IsRedisNil(replies[1].Error()) {
		t.Errorf("EXEC gives %v, %v; a missing key gives %v", sums, err, replies[1].Error())
	}
}
