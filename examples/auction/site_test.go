package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/embedded"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var must = testcluster.Must

func serve(t testing.TB, addrs []string, opts ...client.Option) (server *httptest.Server, stop func()) {
	db, err := client.Dial(t.Context(), addrs, opts...)
	must(t, err)
	must(t, stock(t.Context(), db))
	server = httptest.NewServer(newSite(db, 30*time.Second))
	return server, func() {
		server.Close()
		must(t, db.Close())
	}
}

// visit gets a page or, with an amount, bids on it.
func visit(c *http.Client, page string, amount int64) (code int, body string, err error) {
	var reply *http.Response
	if amount == 0 {
		reply, err = c.Get(page)
	} else {
		reply, err = c.PostForm(page, url.Values{"user": {"7"}, "amount": {fmt.Sprint(amount)}})
	}
	if err != nil {
		return 0, "", err
	}
	text, err := io.ReadAll(reply.Body)
	return reply.StatusCode, string(text), errors.Join(err, reply.Body.Close())
}

func TestABidderSeesTheBidOnEveryPage(t *testing.T) {
	cluster, err := embedded.Start(testcluster.Context(t), embedded.Config{})
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Close()) })
	server, stop := serve(t, cluster.Addrs(), client.WithNearCache(16<<20, prefix))
	defer stop()
	browser := server.Client()
	browser.Jar, err = cookiejar.New(nil)
	must(t, err)
	for _, step := range []struct {
		path   string
		amount int64
		code   int
		want   string
	}{
		{"/", 0, 200, "Category 19"},
		{"/category/3", 0, 200, "Lot 3</a><td>user 3<td>1<td>0"},
		{"/item/3", 0, 200, "now at 1"},
		{"/item/3", 50, 200, "user 7 bid 50"},
		{"/category/3", 0, 200, "Lot 3</a><td>user 3<td>50<td>1"},
		{"/item/3", 50, 409, "above the current price"},
		{"/item/9999", 0, 404, "no such item"},
		{"/item/x", 0, 400, "whole numbers"},
	} {
		if code, body, err := visit(browser, server.URL+step.path, step.amount); code != step.code || !strings.Contains(body, step.want) {
			t.Fatalf("%+v gave %d, %v:\n%s", step, code, err, body)
		}
	}

	site, err := url.Parse(server.URL)
	must(t, err)
	browser.Jar.SetCookies(site, []*http.Cookie{{Name: "seen", Value: "made-up"}})
	for _, want := range []int{400, 200} {
		if code, body, err := visit(browser, server.URL+"/item/3", 0); code != want {
			t.Fatalf("after a made-up cookie: %d, %v, want %d:\n%s", code, err, want, body)
		}
	}
}

// BenchmarkSite sends 85% page views and 15% bids over HTTP, on three cores and three vnodes:
// to the site without a near cache, with one for keys alone, and with cacheable functions
// too. Its visitors keep no cookies. Run it with -benchtime 1x; the target for the ratio is 5.
func BenchmarkSite(b *testing.B) {
	const visitors, warmup, phase = 48, 2 * time.Second, 35 * time.Second
	bin := b.TempDir()
	must(b, proc.Build(b.Context(), bin))
	// A transaction reaches back half the history at most.
	cluster, err := proc.Start(b.Context(), proc.Config{Bin: bin, Dir: b.TempDir(), Cores: 3, Vnodes: 3, Prepare: func(spec *proc.Spec) error {
		spec.Env = []string{"RAMDUR_HISTORY=1m"}
		return nil
	}})
	must(b, err)
	b.Cleanup(func() { must(b, cluster.Close()) })
	browser := &http.Client{
		Transport:     &http.Transport{MaxIdleConnsPerHost: visitors},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	var price atomic.Int64
	browse := func(site string, period time.Duration) float64 {
		var served atomic.Int64
		var browsing sync.WaitGroup
		for range visitors {
			browsing.Go(func() {
				for began := time.Now(); time.Since(began) < period; served.Add(1) {
					page, amount := fmt.Sprint("/item/", rand.IntN(categories*itemsPerCategory)), int64(0)
					if rand.IntN(100) < 15 {
						amount = price.Add(2)
					} else if rand.IntN(2) == 0 {
						page = fmt.Sprint("/category/", rand.IntN(categories))
					}
					if code, body, err := visit(browser, site+page, amount); err != nil || code >= 400 && code != http.StatusConflict {
						b.Errorf("%s: %d, %s, %v", page, code, body, err)
						return
					}
				}
			})
		}
		browsing.Wait()
		return float64(served.Load())
	}
	var served [3]float64
	near := []client.Option{client.WithNearCache(256<<20, prefix)}
	rounds := 0.0
	for ; b.Loop(); rounds++ {
		for arm, opts := range [][]client.Option{nil, near, near} {
			user, item, category, page := userName, itemByID, categoryPage, itemPage
			if arm < 2 {
				userName, itemByID, categoryPage, itemPage = loadUser, loadItem, buildCategoryPage, buildItemPage
			}
			server, stop := serve(b, cluster.Addrs(), opts...)
			browse(server.URL, warmup)
			served[arm] += browse(server.URL, phase)
			stop()
			userName, itemByID, categoryPage, itemPage = user, item, category, page
		}
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(served[0]/rounds/phase.Seconds(), "uncached-requests/s")
	b.ReportMetric(served[1]/rounds/phase.Seconds(), "keys-cached-requests/s")
	b.ReportMetric(served[2]/rounds/phase.Seconds(), "cached-requests/s")
	b.ReportMetric(served[2]/served[0], "ratio")
}
