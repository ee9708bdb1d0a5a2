package web

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
)

func metricsHandler(current func() *service.Service) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{current}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}

// collector adds what can be read off a node's state to what it has measured.
type collector struct{ service func() *service.Service }

// Describe leaves the collector unchecked, as some metrics come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(metrics chan<- prometheus.Metric) {
	node, out := c.service(), samples(metrics)
	node.Metrics().Collect(metrics)
	out.ofNode(new(node.Describe()))
	out.ofClients(transport.Clients())
	if config := node.Applied().Config; config != nil {
		out.ofCluster(config, node.DiskFull())
	}
	if staleness, known := node.Staleness(); known {
		out.emit(prometheus.GaugeValue, "staleness_seconds", "How old a commit can be that this node lacks.", staleness.Seconds(), nil)
	}
}

// samples takes the metrics of one scrape.
type samples chan<- prometheus.Metric

func (out samples) ofNode(s *wire.NodeStatus) {
	out.emit(prometheus.GaugeValue, "node_info", "The node's name, role and build.", 1, prometheus.Labels{"name": s.Name, "role": s.Role.String(), "build": buildinfo.Version()})
	out.emit(prometheus.CounterValue, "commits_total", "Transactions sent through this node that committed.", float64(s.Commits), nil)
	out.each(prometheus.CounterValue, "reads_total", "Keys read for clients, by who had them.", "source", map[string]uint64{"local": s.Hits, "vnode": s.RemoteReads, "core": s.CoreReads})
	out.each(prometheus.GaugeValue, "keys", "Keys in a vnode's memory.", "kind", map[string]uint64{"owned": s.OwnedKeys, "cached": s.CachedKeys})
	out.each(prometheus.GaugeValue, "partitions", "Partitions that the node owns.", "state",
		map[string]uint64{"whole": s.Whole, "overflow": s.Overflow, "loading": s.Partitions - s.Whole - s.Overflow})
	out.gauge("ready", "1 if the node serves and is in touch with a majority of the cores.", number(s.State.Serves()))
	out.gauge("is_leader", "1 if the node believes that it leads.", number(s.Leader == s.Name))
	out.gauge("applied_version", "The newest commit that the node has applied.", uint64(s.Version))
	out.gauge("memory_bytes", "A vnode's keys, versions, certification window and shared results.", s.MemoryBytes)
	out.gauge("max_memory_bytes", "A vnode's limit.", s.MaxMemoryBytes)
	out.gauge("disk_bytes", "A core's files.", s.DiskBytes)
	out.gauge("log_bytes", "The log that a core retains.", s.LogBytes)
	out.gauge("newest_format", "The newest format that the node reads.", uint64(s.ReadsFormat))
	if knowsRoom(s) {
		out.gauge("free_disk_bytes", "What is left on a core's disk.", s.FreeDiskBytes)
		rooms := map[string]uint64{}
		for room := range wire.RoomNone + 1 {
			rooms[room.String()] = number(room == s.Room)
		}
		out.each(prometheus.GaugeValue, "disk_room", "1 for the state of a core's free space.", "state", rooms)
	}
	if s.CertificateEnds != 0 {
		out.gauge("certificate_expiry_timestamp_seconds", "When the node's certificate ends, or its CA if that is sooner.", s.CertificateEnds)
	}
}

func (out samples) ofClients(clients transport.Occupancy) {
	out.gauge("client_files", "File descriptors that clients hold, on all ports.", uint64(clients.Files))
	out.gauge("max_client_files", "The most that they may hold.", uint64(clients.MaxFiles))
	out.emit(prometheus.CounterValue, "clients_refused_total", "Times that a client found no file descriptor left for it.", float64(clients.Refused), nil)
}

func (out samples) ofCluster(config *cluster.Config, diskFull bool) {
	out.gauge("cluster_format", "The cluster's format.", uint64(config.Format))
	out.gauge("upgrade_unfinished", "1 if the node reads a newer format than the cluster has.", number(upgradeUnfinished(config.Format)))
	out.gauge("disk_full", "1 while the cluster refuses growth, as no majority of the cores has room.", number(diskFull))
}

func (out samples) emit(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
	out <- prometheus.MustNewConstMetric(prometheus.NewDesc("ramdur_"+name, help, nil, labels), kind, value)
}

func (out samples) gauge(name, help string, value uint64) {
	out.emit(prometheus.GaugeValue, name, help, float64(value), nil)
}

func (out samples) each(kind prometheus.ValueType, name, help, label string, values map[string]uint64) {
	for which, value := range values {
		out.emit(kind, name, help, float64(value), prometheus.Labels{label: which})
	}
}

func number(yes bool) uint64 {
	if yes {
		return 1
	}
	return 0
}
