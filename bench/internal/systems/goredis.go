package systems

import (
	"context"
	"errors"

	goredis "github.com/redis/go-redis/v9"
)

// goRedisStore gives each request a pooled connection to itself.
type goRedisStore struct{ client *goredis.Client }

func (g goRedisStore) Read(ctx context.Context, keys []string, together bool, use func(int, []byte) error) error {
	if together {
		return errors.New("reading keys together is not measured through go-redis")
	}
	for i, key := range keys {
		value, err := g.client.Get(ctx, key).Bytes()
		if err == nil {
			err = use(i, value)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Update takes two round trips, where the library's Watch would take four.
func (g goRedisStore) Update(ctx context.Context, key string, change func([]byte) ([]byte, error)) (err error) {
	conn := g.client.Conn()
	defer func() { err = errors.Join(err, conn.Close()) }()
	for {
		read := conn.Pipeline()
		read.Do(ctx, "watch", key)
		get := read.Get(ctx, key)
		if _, err := read.Exec(ctx); err != nil {
			return err
		}
		value, err := change([]byte(get.Val()))
		if err != nil {
			return err
		}
		write := conn.TxPipeline()
		write.Set(ctx, key, value, 0)
		if _, err := write.Exec(ctx); !errors.Is(err, goredis.TxFailedErr) {
			return err
		}
	}
}

func (g goRedisStore) Put(ctx context.Context, keys []string, values [][]byte) error {
	write := g.client.TxPipeline()
	for i, key := range keys {
		write.Set(ctx, key, values[i], 0)
	}
	_, err := write.Exec(ctx)
	return err
}
