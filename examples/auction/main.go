// Command auction is a small auction site on RAM-DUR. Its pages are cacheable functions:
// nothing in it names a cache key or invalidates one.
//
//	scripts/cluster.sh up
//	go run ./examples/auction
package main

import (
	"context"
	"flag"
	"log"
	"net/http"
	"time"

	"github.com/ramdur/ramdur/client"
)

func main() {
	addr := flag.String("addr", "127.0.0.1:7400", "any node of the cluster")
	listen := flag.String("listen", "127.0.0.1:8080", "where to serve the site")
	stale := flag.Duration("stale", 30*time.Second, "how old a page may be")
	flag.Parse()
	log.Fatal(run(context.Background(), *addr, *listen, *stale))
}

func run(ctx context.Context, addr, listen string, stale time.Duration) error {
	db, err := client.Dial(ctx, []string{addr}, client.WithNearCache(256<<20, prefix))
	if err != nil {
		return err
	}
	defer db.Close()
	if err := stock(ctx, db); err != nil {
		return err
	}
	log.Printf("serving http://%s/", listen)
	server := http.Server{Addr: listen, Handler: newSite(db, stale), ReadHeaderTimeout: 5 * time.Second}
	return server.ListenAndServe()
}
