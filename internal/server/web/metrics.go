package web

import (
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/server/service"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
)

func metricsHandler(current func() *service.Service, gate *security.Gate) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{current, gate}, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
}

// collector adds what can be read off a node's state to what it has measured.
type collector struct {
	service func() *service.Service
	gate    *security.Gate
}

// Describe leaves the collector unchecked, as some metrics come and go.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	node := c.service()
	node.Metrics().Collect(out)
	emit := func(kind prometheus.ValueType, name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("ramdur_"+name, help, nil, labels), kind, value)
	}
	gauge := func(name, help string, value uint64) { emit(prometheus.GaugeValue, name, help, float64(value), nil) }
	each := func(kind prometheus.ValueType, name, help, label string, values map[string]uint64) {
		for which, value := range values {
			emit(kind, name, help, float64(value), prometheus.Labels{label: which})
		}
	}
	s, number := node.Describe(), map[bool]uint64{true: 1}

	emit(prometheus.GaugeValue, "node_info", "The node's name, role and build.", 1, prometheus.Labels{"name": s.Name, "role": s.Role.String(), "build": buildinfo.Version()})
	emit(prometheus.CounterValue, "commits_total", "Transactions sent through this node that committed.", float64(s.Commits), nil)
	each(prometheus.CounterValue, "reads_total", "Keys read for clients, by who had them.", "source", map[string]uint64{"local": s.Hits, "vnode": s.RemoteReads, "core": s.CoreReads})
	each(prometheus.GaugeValue, "keys", "Keys in a vnode's memory.", "kind", map[string]uint64{"owned": s.OwnedKeys, "cached": s.CachedKeys})
	each(prometheus.GaugeValue, "partitions", "Partitions that the node owns.", "state",
		map[string]uint64{"whole": s.Whole, "overflow": s.Overflow, "loading": s.Partitions - s.Whole - s.Overflow})
	gauge("ready", "1 if the node serves and is in touch with a majority of the cores.", number[s.State.Serves()])
	gauge("is_leader", "1 if the node believes that it leads.", number[s.Leader == s.Name])
	gauge("applied_version", "The newest commit that the node has applied.", uint64(s.Version))
	gauge("memory_bytes", "A vnode's keys, versions, certification window and shared results.", s.MemoryBytes)
	gauge("max_memory_bytes", "A vnode's limit.", s.MaxMemoryBytes)
	gauge("disk_bytes", "A core's files.", s.DiskBytes)
	gauge("log_bytes", "The log that a core retains.", s.LogBytes)
	clients := transport.Clients()
	gauge("client_files", "File descriptors that clients hold, on all ports.", uint64(clients.Files))
	gauge("max_client_files", "The most that they may hold.", uint64(clients.MaxFiles))
	emit(prometheus.CounterValue, "clients_refused_total", "Times that a client found no file descriptor left for it.", float64(clients.Refused), nil)
	if end := c.gate.Expiry(); !end.IsZero() {
		gauge("certificate_expiry_timestamp_seconds", "When the node's certificate ends, or its CA if that is sooner.", uint64(end.Unix()))
	}
	if staleness, known := node.Staleness(); known {
		emit(prometheus.GaugeValue, "staleness_seconds", "How old a commit can be that this node lacks.", staleness.Seconds(), nil)
	}
}
