package web

import (
	"context"
	"encoding/json"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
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

	Format            cluster.Format `json:"format"`
	UpgradeUnfinished bool           `json:"upgrade_unfinished"`
	DiskFull          bool           `json:"disk_full"`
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

	// The rest is left out where a node has not said.
	FreeDisk        *uint64        `json:"free_disk_bytes,omitempty"`
	Room            string         `json:"room,omitempty"`
	Release         string         `json:"release,omitempty"`
	ReadsFormat     cluster.Format `json:"reads_format,omitempty"`
	CertificateEnds uint64         `json:"certificate_ends,omitempty"`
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
	out := newStatusJSON(status)
	out.Node, out.Seconds = node.Describe().Name, float64(began.UnixMilli())/1000
	for _, c := range node.Conflicts() {
		quoted := strconv.Quote(c.Key)
		out.Conflicts = append(out.Conflicts, conflictJSON{strings.ReplaceAll(quoted[1:len(quoted)-1], `\"`, `"`), c.Count})
	}
	return json.Marshal(out)
}

func newStatusJSON(status *wire.Status) statusJSON {
	out := statusJSON{
		Cluster: status.Cluster.String(), Leader: status.Leader, Version: uint64(status.Version), Partitions: status.Settings.Partitions,
		Conflicts: []conflictJSON{}, Format: status.Format, UpgradeUnfinished: upgradeUnfinished(status.Format), DiskFull: status.DiskFull,
	}
	for _, n := range status.Nodes {
		node := nodeJSON{
			Name: n.Name, Role: n.Role.String(), Addr: n.Addr, State: n.State, Version: uint64(n.Version),
			Partitions: n.Partitions, Whole: n.Whole, Owned: n.OwnedKeys, Cached: n.CachedKeys,
			Memory: n.MemoryBytes, MaxMemory: n.MaxMemoryBytes, Disk: n.DiskBytes, Reads: n.Reads, Hits: n.Hits, Aborts: n.Aborts,
			Release: n.Release, ReadsFormat: n.ReadsFormat, CertificateEnds: n.CertificateEnds,
		}
		if knowsRoom(&n) {
			node.FreeDisk, node.Room = &n.FreeDiskBytes, n.Room.String()
		}
		out.Nodes = append(out.Nodes, node)
	}
	return out
}

// knowsRoom tells a disk with nothing left from one that has not been measured, which must
// raise no alarm.
func knowsRoom(n *wire.NodeStatus) bool { return n.FreeDiskBytes > 0 || n.Room != wire.RoomEnough }

func upgradeUnfinished(format cluster.Format) bool { return format < cluster.NewestFormat }
