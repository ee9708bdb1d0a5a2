package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/ramdur/ramdur/client"
)

const (
	prefix = "auction/"

	categories, itemsPerCategory, users = 20, 25, 200
)

type item struct {
	ID, Seller, Price, Bids int
	Title                   string
}

type bid struct{ Bidder, Amount int }

func userKey(id int) string          { return fmt.Sprintf(prefix+"user/%d", id) }
func itemKey(id int) string          { return fmt.Sprintf(prefix+"item/%d", id) }
func bidsOf(item int) string         { return fmt.Sprintf(prefix+"bid/%d/", item) }
func listingsOf(category int) string { return fmt.Sprintf(prefix+"listing/%d/", category) }

func load[T any](tx *client.Tx, key string) (value T, err error) {
	text, err := tx.Get(key)
	if err == nil {
		err = json.Unmarshal(text, &value)
	}
	return value, err
}

func save[T any](tx *client.Tx, key string, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return tx.Put(key, text)
}

func loadAll[T any](tx *client.Tx, prefix string, opts ...client.ScanOption) (values []T, err error) {
	for row, err := range tx.Scan(client.Prefix(prefix), opts...) {
		var value T
		if err == nil {
			err = json.Unmarshal(row.Value, &value)
		}
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

func loadUser(tx *client.Tx, id int) (string, error) { return load[string](tx, userKey(id)) }
func loadItem(tx *client.Tx, id int) (item, error)   { return load[item](tx, itemKey(id)) }

var (
	userName = client.Cacheable("user", loadUser)
	itemByID = client.Cacheable("item", loadItem)

	errTooLow = errors.New("the bid must be above the current price")
)

// placeBid may get the item from the cache, and is serializable all the same.
func placeBid(tx *client.Tx, id int, b bid) error {
	it, err := itemByID(tx, id)
	if err == nil {
		_, err = userName(tx, b.Bidder)
	}
	switch {
	case err != nil:
		return err
	case b.Amount <= it.Price:
		return errTooLow
	}
	it.Price, it.Bids = b.Amount, it.Bids+1
	return errors.Join(save(tx, itemKey(id), it), save(tx, fmt.Sprintf("%s%09d", bidsOf(id), it.Bids), b))
}

// stock makes up users and items, unless they are there.
func stock(ctx context.Context, db *client.DB) error {
	return db.Update(ctx, func(tx *client.Tx) (err error) {
		if _, err := tx.Get(userKey(0)); !errors.Is(err, client.ErrNotFound) {
			return err
		}
		for id := range users {
			err = errors.Join(err, save(tx, userKey(id), fmt.Sprint("user ", id)))
		}
		for id := range categories * itemsPerCategory {
			err = errors.Join(err,
				save(tx, itemKey(id), item{ID: id, Seller: id % users, Price: 1, Title: fmt.Sprint("Lot ", id)}),
				save(tx, fmt.Sprintf("%s%06d", listingsOf(id%categories), id), id))
		}
		return err
	})
}
