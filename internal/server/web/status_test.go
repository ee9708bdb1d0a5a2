package web

import (
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/local"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/server/core"
)

func TestAnUnfinishedUpgradeShowsUntilItIsFinished(t *testing.T) {
	t.Parallel()
	c := testcluster.Start(t, local.Config{Cores: 1, Vnodes: 1, Core: func(cfg *core.Config) { cfg.Format = cluster.Format1 }})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(Serve(listener, c.Server("vnode1").Service, nil, testcluster.Logger(t)).Close)
	url := "http://" + listener.Addr().String()
	must(t, errors.Join(
		expect(t, "GET", url+"/metrics", "", 200, "\nramdur_cluster_format 1\n", "\nramdur_newest_format 2\n", "\nramdur_upgrade_unfinished 1\n", "\nramdur_disk_full 0\n"),
		expect(t, "GET", url+"/status.json", "", 200, `"format":1,"upgrade_unfinished":true,"disk_full":false`, `"reads_format":2`),
	))
	_, err = c.Admin().FinishUpgrade(testcluster.Context(t))
	must(t, err)
	testcluster.Eventually(t, func() error {
		return errors.Join(
			expect(t, "GET", url+"/metrics", "", 200, "\nramdur_cluster_format 2\n", "\nramdur_upgrade_unfinished 0\n"),
			expect(t, "GET", url+"/status.json", "", 200, `"format":2,"upgrade_unfinished":false`),
		)
	})
}

// shown returns the metrics and the JSON of a cluster of one node.
func shown(t *testing.T, node wire.NodeStatus, diskFull bool) string {
	registry, reply := prometheus.NewRegistry(), httptest.NewRecorder()
	registry.MustRegister(prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		samples(out).ofNode(&node)
		samples(out).ofCluster(new(cluster.Config), diskFull)
	}))
	promhttp.HandlerFor(registry, promhttp.HandlerOpts{}).ServeHTTP(reply, httptest.NewRequest("GET", "/metrics", nil))
	must(t, json.NewEncoder(reply).Encode(newStatusJSON(&wire.Status{Nodes: []wire.NodeStatus{node}, DiskFull: diskFull})))
	return reply.Body.String()
}

func TestFreeDiskShowsWhereItIsKnown(t *testing.T) {
	for text, phrases := range map[string][]string{
		shown(t, wire.NodeStatus{FreeDiskBytes: 4096}, false): {
			"ramdur_free_disk_bytes 4096\n", `ramdur_disk_room{state="enough"} 1`, `ramdur_disk_room{state="none"} 0`, "ramdur_disk_full 0\n",
			`"free_disk_bytes":4096,"room":"enough"`, `"disk_full":false`,
		},
		shown(t, wire.NodeStatus{Room: wire.RoomNone}, true): {
			"ramdur_free_disk_bytes 0\n", `ramdur_disk_room{state="enough"} 0`, `ramdur_disk_room{state="none"} 1`, "ramdur_disk_full 1\n",
			`"free_disk_bytes":0,"room":"none"`, `"disk_full":true`,
		},
	} {
		for _, phrase := range phrases {
			if !strings.Contains(text, phrase) {
				t.Errorf("no %q in:\n%s", phrase, text)
			}
		}
	}
	if text := shown(t, wire.NodeStatus{}, false); strings.Contains(text, "free_disk_bytes") || strings.Contains(text, "disk_room") || strings.Contains(text, `"room"`) {
		t.Errorf("a node without a disk shows:\n%s", text)
	}
}

func TestPageWarnsOfWhatIsRunningOut(t *testing.T) {
	t.Parallel()
	status := newStatusJSON(&wire.Status{Leader: "core1", Format: cluster.Format1, DiskFull: true, Nodes: []wire.NodeStatus{
		{Node: wire.Node{Role: cluster.RoleCore, Name: "core1"}, FreeDiskBytes: 4096, Room: wire.RoomShort, CertificateEnds: uint64(security.ExpiryNotice.Seconds()) + 1},
		{Node: wire.Node{Role: cluster.RoleCore, Name: "core2"}, FreeDiskBytes: 1 << 30, CertificateEnds: 1},
		{Node: wire.Node{Role: cluster.RoleVnode, Name: "vnode1"}},
	}})
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServerFS(files))
	mux.HandleFunc("/page/status.json", func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(status) })
	server := httptest.NewServer(mux)
	defer server.Close()
	page := render(t, server.URL+"/page/")
	for _, want := range []string{"The disks are full", "running out on core1.", "certificate of core2.", "the cluster has format 1.", "on disk, 4 KiB free"} {
		if !strings.Contains(page, want) {
			t.Errorf("no %q in:\n%s", want, page)
		}
	}
}
