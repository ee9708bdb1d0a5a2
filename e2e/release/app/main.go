//go:build release

// Command app is an application that checks every answer that it gets. The tests link
// it to each release's library, so it uses only what the first release has.
//
// It prints the names of its activities on one line, repeats them side by side until its
// input ends, and prints a name after each round. The first failed call or wrong answer
// ends it with exit code 1.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/client"
)

// pace is the least time between an activity's rounds, which leaves processors to the servers.
const pace = 10 * time.Millisecond

func main() {
	addrs := flag.String("addr", "", "the nodes, with commas between")
	prefix := flag.String("prefix", "", "the start of this process's own keys")
	shared := flag.String("shared", "", "a counter that every process increments")
	patience := flag.Duration("retry-timeout", 0, "how long a call may keep trying; 0 is the library's default")
	flag.Parse()

	ctx := context.Background()
	dial := func(opts ...client.Option) *client.DB {
		if *patience > 0 {
			opts = append(opts, client.WithRetryTimeout(*patience))
		}
		db, err := client.Dial(ctx, strings.Split(*addrs, ","), opts...)
		if err != nil {
			log.Fatalf("dialling: %v", err)
		}
		return db
	}
	a := &app{db: dial(), cached: dial(client.WithNearCache(1<<20, *prefix)), prefix: *prefix, shared: *shared}
	activities, err := a.activities(ctx)
	if err != nil {
		log.Fatalf("preparing: %v", err)
	}

	input, end := context.WithCancel(ctx)
	var running sync.WaitGroup
	var names []string
	for name := range activities {
		names = append(names, name)
	}
	fmt.Println(strings.Join(names, " "))
	for name, round := range activities {
		running.Go(func() {
			for n, tick := int64(1), time.Tick(pace); input.Err() == nil; n++ {
				if err := round(ctx, n); err != nil {
					log.Fatalf("%s, round %d: %v", name, n, err)
				}
				fmt.Println(name)
				<-tick
			}
		})
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // an error ends the input too
	end()
	running.Wait()
}
