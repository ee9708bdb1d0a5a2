package web

import (
	"errors"
	"fmt"
	"html"
	"io"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/vnode"
)

var must = testcluster.Must

const (
	markupName = `<img/src=x/onerror=document.title='broken'>`
	markupKey  = `</td><script>document.title = "broken"</script>`
)

// start serves a cache whose name is markup, after a conflict on a key that is too.
func start(t *testing.T) (c *testcluster.Cluster, url string) {
	t.Parallel()
	c, ctx := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1}), testcluster.Context(t)
	node, err := vnode.Start(ctx, vnode.Config{Name: markupName, Listen: "127.0.0.1:0", Join: c.Addrs(), CacheOnly: true})
	must(t, err)
	t.Cleanup(func() { must(t, node.Kill()) })
	db, err := client.Dial(ctx, []string{node.Addr()}, client.WithDirect())
	must(t, err)
	defer db.Close()
	loser, err := db.Begin(ctx)
	must(t, err)
	_, err = loser.Increment(markupKey+"\x00\xff", 1)
	must(t, errors.Join(err, db.Put(ctx, markupKey+"\x00\xff", nil)))
	if err := loser.Commit(); !errors.Is(err, client.ErrConflict) {
		t.Fatalf("the commit gave %v", err)
	}

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(Serve(listener, node.Service, nil, testcluster.Logger(t)).Close)
	url = "http://" + listener.Addr().String()
	testcluster.Eventually(t, func() error {
		return expect(t, "GET", url+"/status.json", "", 200, `"name":"vnode1","role":"vnode","addr":"127`)
	})
	return c, url
}

func expect(t *testing.T, method, url, host string, code int, phrases ...string) error {
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	must(t, err)
	request.Host, request.Close = host, true
	reply, err := http.DefaultClient.Do(request)
	must(t, err)
	body, err := io.ReadAll(reply.Body)
	must(t, errors.Join(err, reply.Body.Close()))
	for _, phrase := range append(phrases, "") {
		if reply.StatusCode != code || !strings.Contains(string(body), phrase) {
			return fmt.Errorf("%s: want %d with %q, got %s:\n%s", url, code, phrase, reply.Status, body)
		}
	}
	return nil
}

func TestRoutes(t *testing.T) {
	c, url := start(t)
	must(t, errors.Join(
		expect(t, "GET", url+"/metrics", "", 200, "ramdur_commits_total 1\n", `ramdur_aborts_total{cause="conflict"} 1`+"\n", `ramdur_aborts_total{cause="too_old"} 0`,
			"ramdur_commit_duration_seconds_count 2\n", `ramdur_reads_total{source="local"} 0`, "ramdur_applied_version 1\n", "ramdur_staleness_seconds ",
			"ramdur_leader_changes_total 1\n", `name="`+markupName+`",role="cache"`, "go_goroutines "),
		expect(t, "GET", url+"/readyz", "", 200, "ready"),
		expect(t, "GET", url+"/debug/pprof/goroutine?debug=1", "", 200, "goroutine profile"),
		expect(t, "GET", url+"/", "localhost", 200, "<title>RAM-DUR"),
		expect(t, "GET", url+"/status.json", "rebound.example", 421),
		expect(t, "GET", url+"/nothing", "", 404),
		expect(t, "POST", url+"/status.json", "", 405),
	))
	must(t, c.Kill("core1"))
	testcluster.Eventually(t, func() error { return expect(t, "GET", url+"/readyz", "", 503, "stale") })
	must(t, errors.Join(expect(t, "GET", url+"/healthz", "", 200), expect(t, "GET", url+"/metrics", "", 200, "ramdur_ready 0\n")))
}

func TestACoreReportsItsDisk(t *testing.T) {
	c, _ := start(t)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(Serve(listener, c.Server("core1").Service, nil, testcluster.Logger(t)).Close)
	url := "http://" + listener.Addr().String() + "/metrics"
	must(t, expect(t, "GET", url, "", 200, "ramdur_is_leader 1\n"))
	for _, name := range []string{"log_sync_duration_seconds_count", "disk_bytes", "log_bytes"} {
		must(t, expect(t, "GET", url, "", 200, "\nramdur_"+name+" "))
		if expect(t, "GET", url, "", 200, "\nramdur_"+name+" 0\n") == nil {
			t.Errorf("%s is zero", name)
		}
	}
}

// render returns the page at url once its script has run.
func render(t *testing.T, url string) string {
	if _, err := exec.LookPath("chromium"); err != nil {
		t.Skip("chromium is not installed, so the page is not tested")
	}
	// The browser can resolve no name, so it reaches nothing but the node.
	output, err := exec.CommandContext(testcluster.Context(t), "chromium", "--headless", "--no-sandbox", "--disable-gpu", "--no-proxy-server",
		"--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir="+t.TempDir(),
		"--virtual-time-budget=2500", "--dump-dom", url).Output()
	must(t, err)
	return string(output)
}

func TestPageShowsMarkupAsText(t *testing.T) {
	_, url := start(t)
	page := render(t, url)
	for _, want := range []string{"<title>RAM-DUR</title>", ">core, leader<", ">3 of 3<", ">256 of 256<", `role="status"></p>`, "<path "} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	for _, text := range []string{markupName, markupKey + `\x00\xff`} {
		if strings.Contains(page, text) || !strings.Contains(html.UnescapeString(page), ">"+text+"</td>") {
			t.Errorf("%q is not shown as text", text)
		}
	}
	if t.Failed() {
		t.Log(page)
	}
}
