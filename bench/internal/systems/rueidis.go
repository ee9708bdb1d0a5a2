package systems

import (
	"context"
	"errors"
	"time"

	"github.com/redis/rueidis"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

// dialPorts returns a client for each of some of RAM-DUR's Redis ports.
func (s *System) dialPorts(addrs []string) (counters []workload.Counter, err error) {
	for _, addr := range addrs {
		c, err := rueidis.NewClient(rueidis.ClientOption{InitAddress: []string{addr}, ForceSingleClient: true, DisableCache: true})
		if err != nil {
			return nil, err
		}
		s.closers = append(s.closers, func() error { c.Close(); return nil })
		counters = append(counters, rueidisStore{client: c})
	}
	return counters, nil
}

// rueidisStore pipelines the reads of all clients by itself. WATCH and WAIT need a
// connection to themselves, which comes from a pool.
type rueidisStore struct {
	client rueidis.Client
	cached bool
	// replicated follows each write with WAIT 1, in the same round trip.
	replicated bool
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
			if _, err := r.write(ctx, c, c.B().Multi().Build(), set, c.B().Exec().Build()); !rueidis.IsRedisNil(err) {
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
	_, err := r.write(ctx, r.client, set.Build())
	return err
}

func (r rueidisStore) Increment(ctx context.Context, key string) (int64, error) {
	reply, err := r.write(ctx, r.client, r.client.B().Incr().Key(key).Build())
	if err != nil {
		return 0, err
	}
	return reply.AsInt64()
}

const replicaTimeout = time.Minute

// write sends commands in one round trip, and returns the reply to the last.
func (r rueidisStore) write(ctx context.Context, c rueidis.CoreClient, commands ...rueidis.Completed) (rueidis.RedisMessage, error) {
	last := len(commands) - 1
	switch {
	case !r.replicated && last == 0:
		return c.Do(ctx, commands[0]).ToMessage()
	case !r.replicated:
		return c.DoMulti(ctx, commands...)[last].ToMessage()
	}
	replies := c.DoMulti(ctx, append(commands, c.B().Wait().Numreplicas(1).Timeout(replicaTimeout.Milliseconds()).Build())...)
	acknowledged, err := replies[last+1].AsInt64()
	if err == nil && acknowledged == 0 {
		err = errors.New("no replica of Redis acknowledged a write")
	}
	if err != nil {
		return rueidis.RedisMessage{}, err
	}
	return replies[last].ToMessage()
}
