package embedded_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/embedded"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// open starts a cluster of one core, and connects to it.
func open(ctx context.Context) (db *client.DB, stop func()) {
	cluster, err := embedded.Start(ctx, embedded.Config{})
	check(err)
	db, err = cluster.Dial(ctx)
	check(err)
	return db, func() { check(errors.Join(db.Close(), cluster.Close())) }
}

// A cluster of three cores goes on without its leader.
func Example() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{Cores: 3, Vnodes: 1})
	check(err)
	defer func() { check(cluster.Close()) }()
	db, err := cluster.Dial(ctx)
	check(err)
	defer db.Close()

	check(db.Put(ctx, "greeting", []byte("hello")))
	leader, err := cluster.Leader(ctx)
	check(err)
	check(cluster.Kill(leader))

	value, err := db.Get(ctx, "greeting", client.Strict())
	fmt.Println(string(value), err)
	// Output: hello <nil>
}

// Update commits all of a function's writes or none, and runs the function again
// if something that it read has changed.
func Example_update() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()
	check(db.Put(ctx, "stock/lamp", []byte("1")))

	order := func(customer string) error {
		return db.Update(ctx, func(tx *client.Tx) error {
			left, err := tx.Increment("stock/lamp", -1)
			if err != nil {
				return err
			}
			if left < 0 {
				return errors.New("sold out")
			}
			return tx.Put("order/"+customer, []byte("lamp"))
		})
	}
	fmt.Println("ada:", order("ada"))
	fmt.Println("bob:", order("bob"))
	left, err := db.Get(ctx, "stock/lamp")
	check(err)
	fmt.Printf("left: %s\n", left)
	// Output:
	// ada: <nil>
	// bob: sold out
	// left: 0
}

// View reads at one snapshot, whatever commits meanwhile.
func Example_view() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()
	check(db.Put(ctx, "colour", []byte("red")))

	check(db.View(ctx, func(tx *client.Tx) error {
		before, err := tx.Get("colour")
		if err != nil {
			return err
		}
		check(db.Put(ctx, "colour", []byte("blue"))) // another transaction
		after, err := tx.Get("colour")
		fmt.Printf("%s, and still %s\n", before, after)
		return err
	}, client.Strict()))
	// Output: red, and still red
}

// A transaction from Begin reports a conflict instead of running again.
func Example_begin() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()

	tx, err := db.Begin(ctx)
	check(err)
	defer func() { check(tx.Rollback()) }() // does nothing after Commit
	if _, err := tx.Get("seat/7"); errors.Is(err, client.ErrNotFound) {
		check(tx.Put("seat/7", []byte("ada")))
	}
	check(db.Put(ctx, "seat/7", []byte("bob"))) // someone is quicker

	fmt.Println(errors.Is(tx.Commit(), client.ErrConflict))
	// Output: true
}

// A token carries a session to another client, which then sees that session's
// writes on any node.
func Example_token() {
	ctx := context.Background()
	cluster, err := embedded.Start(ctx, embedded.Config{Vnodes: 2})
	check(err)
	defer func() { check(cluster.Close()) }()
	writer, err := cluster.Dial(ctx)
	check(err)
	defer writer.Close()
	reader, err := cluster.Dial(ctx)
	check(err)
	defer reader.Close()

	check(writer.Put(ctx, "cart/ada", []byte("lamp")))
	cookie := string(writer.Token())

	cart, err := reader.Get(ctx, "cart/ada", client.After(client.Token(cookie)))
	fmt.Println(string(cart), err)
	// Output: lamp <nil>
}

// Scan lists keys in order, here the newest two orders of one customer.
func Example_scan() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()
	for key, item := range map[string]string{"ada/001": "lamp", "ada/002": "desk", "ada/003": "chair", "bob/001": "rug"} {
		check(db.Put(ctx, key, []byte(item)))
	}

	check(db.View(ctx, func(tx *client.Tx) error {
		for row, err := range tx.Scan(client.Prefix("ada/"), client.Reverse(), client.Limit(2)) {
			if err != nil {
				return err
			}
			fmt.Printf("%s %s\n", row.Key, row.Value)
		}
		return nil
	}))
	// Output:
	// ada/003 chair
	// ada/002 desk
}

// A key with a TTL is deleted when its time is up.
func Example_ttl() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()
	check(db.Put(ctx, "login/ada", []byte("secret"), client.TTL(time.Hour)))
	changes, err := db.Watch(ctx, client.Key("login/ada"))
	check(err)

	check(db.View(ctx, func(tx *client.Tx) error {
		left, expires, err := tx.TTL("login/ada")
		fmt.Println(expires, left.Round(time.Hour))
		return err
	}))
	check(db.Update(ctx, func(tx *client.Tx) error { return tx.Expire("login/ada", 50*time.Millisecond) }))

	for change, err := range changes {
		if check(err); change.Writes[0].Deleted {
			break
		}
	}
	_, err = db.Get(ctx, "login/ada")
	fmt.Println(err)
	// Output:
	// true 1h0m0s
	// key not found
}

// Increment counts in decimal text, from 0 for a key that does not exist.
func Example_increment() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()

	fmt.Println(db.Increment(ctx, "visits", 10))
	fmt.Println(db.Increment(ctx, "visits", -3))
	check(db.Put(ctx, "visits", []byte("many")))
	fmt.Println(db.Increment(ctx, "visits", 1))
	// Output:
	// 10 <nil>
	// 7 <nil>
	// 0 value is not a 64-bit decimal integer: key "visits" holds "many"
}

// Watch yields each transaction that writes within a range, whole and in order.
func Example_watch() {
	ctx := context.Background()
	db, stop := open(ctx)
	defer stop()
	changes, err := db.Watch(ctx, client.Prefix("job/"))
	check(err)

	check(db.Put(ctx, "job/queued/1", []byte("resize")))
	check(db.Update(ctx, func(tx *client.Tx) error {
		return errors.Join(tx.Delete("job/queued/1"), tx.Put("job/done/1", []byte("resize")))
	}))

	for change, err := range changes {
		check(err)
		for _, w := range change.Writes {
			fmt.Println(change.Version, w.Key, "deleted:", w.Deleted)
		}
		if change.Version == 2 {
			break
		}
	}
	// Output:
	// 1 job/queued/1 deleted: false
	// 2 job/done/1 deleted: false
	// 2 job/queued/1 deleted: true
}
