package web

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/service"
)

// surveyPeriod keeps many viewers from costing the cluster more than one.
const surveyPeriod = 500 * time.Millisecond

// overview is the last survey of the cluster.
type overview struct {
	mu    sync.Mutex
	taken time.Time
	body  []byte
	err   error
}

type statusJSON struct {
	Cluster string `json:"cluster"`
	Node    string `json:"node"`
	Leader  string `json:"leader"`
	Version uint64 `json:"version"`
	// Seconds is when the survey was taken, by the node's clock.
	Seconds    float64        `json:"seconds"`
	Partitions int            `json:"partitions"`
	Nodes      []nodeJSON     `json:"nodes"`
	Conflicts  []conflictJSON `json:"conflicts"`
}

type nodeJSON struct {
	Name       string     `json:"name"`
	Role       string     `json:"role"`
	Addr       string     `json:"addr"`
	State      wire.State `json:"state"`
	Version    uint64     `json:"version"`
	Partitions uint64     `json:"partitions"`
	Whole      uint64     `json:"whole"`
	Owned      uint64     `json:"owned_keys"`
	Cached     uint64     `json:"cached_keys"`
	Memory     uint64     `json:"memory_bytes"`
	MaxMemory  uint64     `json:"max_memory_bytes"`
	Disk       uint64     `json:"disk_bytes"`
	Reads      uint64     `json:"reads"`
	Hits       uint64     `json:"hits"`
	Aborts     uint64     `json:"aborts"`
}

type conflictJSON struct {
	// Key is escaped as in a Go string, so any bytes can be told apart.
	Key   string `json:"key"`
	Count int    `json:"count"`
}

func (s *Server) serveStatus(w http.ResponseWriter, _ *http.Request) {
	o := &s.overview
	o.mu.Lock()
	if time.Since(o.taken) >= surveyPeriod {
		o.body, o.err = survey(s.service())
		o.taken = time.Now()
	}
	body, err := o.body, o.err
	o.mu.Unlock()
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(body) // the viewer has gone
}

func survey(node *service.Service) ([]byte, error) {
	ctx, cancel := context.WithTimeout(node.Context(), 2*time.Second)
	defer cancel()
	began := time.Now()
	status, err := node.Survey(ctx)
	if err != nil {
		return nil, err
	}
	out := statusJSON{
		Cluster: status.Cluster.String(), Node: node.Describe().Name, Leader: status.Leader, Version: uint64(status.Version),
		Seconds: float64(began.UnixMilli()) / 1000, Partitions: status.Settings.Partitions, Conflicts: []conflictJSON{},
	}
	for _, n := range status.Nodes {
		out.Nodes = append(out.Nodes, nodeJSON{
			n.Name, n.Role.String(), n.Addr, n.State, uint64(n.Version), n.Partitions, n.Whole, n.OwnedKeys, n.CachedKeys,
			n.MemoryBytes, n.MaxMemoryBytes, n.DiskBytes, n.Reads, n.Hits, n.Aborts,
		})
	}
	for _, c := range node.Conflicts() {
		quoted := strconv.Quote(c.Key)
		out.Conflicts = append(out.Conflicts, conflictJSON{strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`), c.Count})
	}
	return json.Marshal(out)
}
