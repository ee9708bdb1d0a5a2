//go:build release

package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/client"
)

const accounts = 8

// activity does its n-th round, counted from 1.
type activity func(ctx context.Context, n int64) error

// app has two sessions, of which one has a near cache.
type app struct {
	db, cached     *client.DB
	prefix, shared string
}

func (a *app) activities(ctx context.Context) (map[string]activity, error) {
	changes, err := a.db.Watch(ctx, client.Key(a.prefix+"watched"))
	if err != nil {
		return nil, err
	}
	next, _ := iter.Pull2(changes) // the watch lasts as long as the process
	return map[string]activity{
		"increment": a.increment,
		"contend":   a.contend,
		"transfer":  a.transfer,
		"scan":      a.scan,
		"expire":    a.expire,
		"cache":     a.cache,
		"watch":     func(ctx context.Context, n int64) error { return a.watch(ctx, n, next) },
	}, nil
}

func expect[T comparable](what string, got, want T, err error) error {
	if err == nil && got != want {
		return fmt.Errorf("%s is %v, want %v", what, got, want)
	}
	return err
}

func decimal(n int64) string { return strconv.FormatInt(n, 10) }

func (a *app) increment(ctx context.Context, n int64) error {
	sum, err := a.db.Increment(ctx, a.prefix+"increment", 1)
	if err := expect("the sum", sum, n, err); err != nil {
		return err
	}
	value, err := a.cached.Get(ctx, a.prefix+"increment", client.Strict())
	return expect("a strict read in another session", string(value), decimal(n), err)
}

func (a *app) contend(ctx context.Context, _ int64) error {
	_, err := a.db.Increment(ctx, a.shared, 1)
	return err
}

// transfer counts itself, and keeps the sum of the accounts at zero.
func (a *app) transfer(ctx context.Context, n int64) error {
	return a.db.Update(ctx, func(tx *client.Tx) error {
		_, debit := tx.Increment(a.prefix+"account/"+decimal(n%accounts), -n)
		_, credit := tx.Increment(a.prefix+"account/"+decimal(n/accounts%accounts), n)
		count, err := tx.Increment(a.prefix+"transfer", 1)
		return expect("the number of transfers", count, n, errors.Join(debit, credit, err))
	})
}

func (a *app) scan(ctx context.Context, _ int64) error {
	return a.db.View(ctx, func(tx *client.Tx) error {
		var sum int64
		for account, err := range tx.Scan(client.Prefix(a.prefix + "account/")) {
			if err != nil {
				return err
			}
			balance, err := strconv.ParseInt(string(account.Value), 10, 64)
			if err != nil {
				return err
			}
			sum += balance
		}
		return expect("the sum of the accounts", sum, 0, nil)
	})
}

func (a *app) watch(ctx context.Context, n int64, next func() (client.Change, error, bool)) error {
	if err := a.db.Put(ctx, a.prefix+"watched", []byte(decimal(n))); err != nil {
		return err
	}
	change, err, _ := next()
	if err := expect("the number of writes", len(change.Writes), 1, err); err != nil {
		return err
	}
	return expect("the next change", string(change.Writes[0].Value), decimal(n), nil)
}

// expire gives a key a long life and then a short one, and waits for it to go.
func (a *app) expire(ctx context.Context, _ int64) error {
	key := a.prefix + "lease"
	if err := a.db.Put(ctx, key, nil, client.TTL(time.Hour)); err != nil {
		return err
	}
	err := a.db.Update(ctx, func(tx *client.Tx) error {
		left, expires, err := tx.TTL(key)
		if err == nil && (!expires || left < time.Hour/2 || left > 2*time.Hour) {
			return fmt.Errorf("a TTL of an hour has %v left", left)
		}
		return errors.Join(err, tx.Expire(key, pace))
	})
	for tick := time.Tick(pace); err == nil; <-tick {
		if _, err = a.db.Get(ctx, key); errors.Is(err, client.ErrNotFound) {
			return nil
		}
	}
	return err
}

var lookup = client.Cacheable("lookup", func(tx *client.Tx, key string) (string, error) {
	value, err := tx.Get(key)
	return string(value), err
}, client.Shared())

// cache writes in one session and, with its token, reads in the other until the near
// cache answers.
func (a *app) cache(ctx context.Context, n int64) error {
	key := a.prefix + "cached"
	if err := a.db.Put(ctx, key, []byte(decimal(n))); err != nil {
		return err
	}
	token, hits := a.db.Token(), a.cached.CacheStats().Results.Hits
	for tick := time.Tick(pace); ; <-tick {
		err := a.cached.View(ctx, func(tx *client.Tx) error {
			value, err := lookup(tx, key)
			return expect("a cached read after a token", value, decimal(n), err)
		}, client.After(token))
		if err != nil || a.cached.CacheStats().Results.Hits > hits {
			return err
		}
	}
}
