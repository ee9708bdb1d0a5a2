package systems

import (
	"context"
	"errors"
	"sync"

	goredis "github.com/redis/go-redis/v9"
)

// goRedisStore gives each request a pooled connection to itself.
type goRedisStore struct{ client *goredis.Client }

// goRedisBuffer has two bytes to spare, which lets go-redis take a reply in one piece.
type goRedisBuffer [MaxValueBytes + 2]byte

var goRedisBuffers = sync.Pool{New: func() any { return new(goRedisBuffer) }}

func (g goRedisStore) Read(ctx context.Context, keys []string, together bool, use func(int, []byte) error) error {
	if together {
		return errors.New("reading keys together is not measured through go-redis")
	}
	buf := goRedisBuffers.Get().(*goRedisBuffer)
	defer goRedisBuffers.Put(buf)
	for i, key := range keys {
		reply := g.client.GetToBuffer(ctx, key, buf[:])
		err := reply.Err()
		if err == nil {
			err = use(i, reply.Bytes())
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
