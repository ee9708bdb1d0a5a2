//go:build release

package release

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/internal/rig/resptest"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

var routeLiteral = regexp.MustCompile(`"(?:GET )?(/[\w./-]*)"`)

func TestRoutesMetricsAndRedisCommandsStay(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		routes := routesIn(t, old.src)
		keeps(t, old, func(b build) surface {
			s, nodes := surface{}, start(t, b, 1, 1)
			for _, node := range nodes.Running() {
				on := fmt.Sprintf("on a %v, ", node.Role)
				causeConflict(t, node.Addr) // so that /status.json has one to show
				for _, route := range routes {
					s.addRoute(t, on, &node, route)
				}
				s.addRedisCommands(t, on, &node)
			}
			return s
		})
	})
}

// routesIn returns the paths that the package web names, and the files of its page.
func routesIn(t *testing.T, src string) (routes []string) {
	tree := os.DirFS(src)
	must(t, fs.WalkDir(tree, "internal", func(name string, entry fs.DirEntry, err error) error {
		switch dir := path.Dir(name); {
		case err != nil || entry.IsDir():
			return err
		case strings.HasSuffix(dir, "/web/page"):
			routes = append(routes, "/"+entry.Name())
		case strings.HasSuffix(dir, "/web") && !strings.HasSuffix(name, "_test.go"):
			for _, match := range routeLiteral.FindAllStringSubmatch(readText(t, path.Join(src, name)), -1) {
				routes = append(routes, match[1])
			}
		}
		return nil
	}))
	if !slices.Contains(routes, "/metrics") || !slices.Contains(routes, "/status.json") {
		t.Fatalf("the routes found in %s are only %q", src, routes)
	}
	return routes
}

func causeConflict(t *testing.T, addr string) {
	ctx := testcluster.Context(t)
	db, err := client.Dial(ctx, []string{addr}, client.WithDirect())
	must(t, err)
	defer db.Close()
	tx, err := db.Begin(ctx)
	must(t, err)
	_, err = tx.Increment("contended", 1)
	must(t, err)
	must(t, db.Put(ctx, "contended", []byte("0")))
	if err := tx.Commit(); !errors.Is(err, client.ErrConflict) {
		t.Fatalf("the commit's error is %v, want a conflict", err)
	}
}

func (s surface) addRoute(t *testing.T, on string, node *proc.Spec, route string) {
	// A profile takes 30 seconds unless it is told otherwise.
	request, err := http.NewRequestWithContext(testcluster.Context(t), http.MethodGet, "http://"+node.HTTPAddr()+route+"?seconds=1", nil)
	must(t, err)
	response, err := http.DefaultClient.Do(request)
	must(t, err)
	body, err := io.ReadAll(response.Body)
	must(t, errors.Join(err, response.Body.Close()))
	if response.StatusCode == http.StatusNotFound {
		return
	}
	kind, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
	s[on+"route "+route] = response.Status + ", " + kind
	switch {
	case kind == "application/json":
		s.addJSON(t, on+"JSON of "+route+": $", bytes.TrimSpace(body))
	case route == "/metrics":
		s.addMetrics(on, string(body))
	}
}

func (s surface) addRedisCommands(t *testing.T, on string, node *proc.Spec) {
	conn, err := net.Dial("tcp", node.RedisAddr())
	must(t, err)
	must(t, conn.SetDeadline(time.Now().Add(testcluster.Patience)))
	replies, err := resptest.New(conn).Do([]string{"COMMAND", "LIST"})
	must(t, errors.Join(err, conn.Close()))
	if len(replies[0].Items) == 0 {
		t.Fatalf("COMMAND LIST gave %v", replies[0])
	}
	for _, command := range replies[0].Items {
		s[on+"Redis command "+command.Text] = ""
	}
}
