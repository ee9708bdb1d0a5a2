package wire

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Topology is what a client needs to choose nodes.
type Topology struct {
	// Version is the newest that the node has applied.
	Version kv.Version
	// Nodes are those believed to be alive, and every core.
	Nodes []Node
	Time  kv.Time // as in a ReadReply
}

// Encode writes the topology.
func (t *Topology) Encode(w *codec.Writer) {
	w.Array(2 + present(t.Time != 0))
	w.Uint(uint64(t.Version))
	w.Array(len(t.Nodes))
	for i := range t.Nodes {
		t.Nodes[i].Encode(w)
	}
	writeTime(w, t.Time)
}

// Decode reads the topology.
func (t *Topology) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	t.Version = kv.Version(r.Uint())
	t.Nodes = make([]Node, r.Array(cluster.MaxNodes))
	for i := range t.Nodes {
		t.Nodes[i].Decode(r)
	}
	t.Time = readTime(r, &extra)
	r.Skip(extra)
}

// State is a node's condition, in a word.
type State string

// A node serves reads in the first three states.
const (
	StateReady    State = "ready"
	StateLoading  State = "loading"  // an owner that still lacks partitions
	StateOverflow State = "overflow" // an owner whose partitions do not all fit its memory
	StateLearner  State = "learner"  // a core that does not vote yet
	StateStarting State = "starting" // has no state yet
	StateStale    State = "stale"    // cannot show that it is up to date
	StateDraining State = "draining"
	StateExpired  State = "expired" // its certificate has ended
	StateDown     State = "down"    // did not answer
)

// Serves reports whether a node in this state answers reads.
func (s State) Serves() bool { return s == StateReady || s == StateLoading || s == StateOverflow }

// NodeStatus describes one node. Counters run from the start of its process.
type NodeStatus struct {
	Node
	State   State
	Leader  string // the leader's name as this node knows it
	Version kv.Version
	Index   uint64

	// Partitions is how many the map gives this node. Whole of them are in its
	// memory, and Overflow do not fit; the rest are being loaded.
	Partitions, Whole, Overflow uint64

	OwnedKeys, CachedKeys uint64
	MemoryBytes           uint64 // accounted: keys, versions and the window
	MaxMemoryBytes        uint64
	DiskBytes, LogBytes   uint64

	// Reads counts the keys read for clients. Hits of them needed no other
	// node; RemoteReads were answered by an owner and CoreReads by a core.
	Reads, Hits, RemoteReads, CoreReads uint64
	// Commits and Aborts count verdicts on transactions sent through this node.
	Commits, Aborts uint64

	// The rest is zero from a node that is down, or of the release of format 1.

	// Release names the node's build, and ReadsFormat is the newest format that it reads.
	Release     string
	ReadsFormat cluster.Format
	// CertificateEnds is in Unix seconds, and 0 without TLS.
	CertificateEnds uint64
	// FreeDiskBytes is what a core's disk has left, and Room how much that is to it.
	FreeDiskBytes uint64
	Room          Room
}

const maxReleaseBytes = 256

func (s *NodeStatus) numbers() []*uint64 {
	return []*uint64{
		(*uint64)(&s.Version), &s.Index, &s.Partitions, &s.Whole, &s.Overflow, &s.OwnedKeys, &s.CachedKeys,
		&s.MemoryBytes, &s.MaxMemoryBytes, &s.DiskBytes, &s.LogBytes,
		&s.Reads, &s.Hits, &s.RemoteReads, &s.CoreReads, &s.Commits, &s.Aborts,
	}
}

// Encode writes the status.
func (s *NodeStatus) Encode(w *codec.Writer) {
	numbers := s.numbers()
	w.Array(3 + len(numbers) + 5*present(s.ReadsFormat != 0))
	s.Node.Encode(w)
	w.String(string(s.State))
	w.String(s.Leader)
	for _, n := range numbers {
		w.Uint(*n)
	}
	if s.ReadsFormat != 0 {
		w.String(s.Release[:min(len(s.Release), maxReleaseBytes)])
		w.Uint(uint64(s.ReadsFormat))
		w.Uint(s.CertificateEnds)
		w.Uint(s.FreeDiskBytes)
		w.Uint(uint64(s.Room))
	}
}

// Decode reads the status.
func (s *NodeStatus) Decode(r *codec.Reader) {
	*s = NodeStatus{}
	numbers := s.numbers()
	extra := r.Struct(3 + len(numbers))
	s.Node.Decode(r)
	s.State = State(r.String(32))
	s.Leader = r.String(cluster.MaxNameBytes)
	for _, n := range numbers {
		*n = r.Uint()
	}
	if r.Optional(&extra, 5) {
		s.Release, s.ReadsFormat = r.String(maxReleaseBytes), readFormat(r)
		s.CertificateEnds, s.FreeDiskBytes, s.Room = r.Uint(), r.Uint(), Room(r.Int(int(RoomNone)))
	}
	r.Skip(extra)
}

// Status describes the cluster as one node finds it.
type Status struct {
	Cluster  cluster.ID
	Leader   string // "" if there is none
	Version  kv.Version
	Settings cluster.Settings
	Nodes    []NodeStatus // by role, then by name
	// Format is 0 if a node of the release of format 1 has made the survey.
	Format   cluster.Format
	DiskFull bool
}

// Encode writes the status.
func (s *Status) Encode(w *codec.Writer) {
	w.Array(5 + 2*present(s.Format != 0))
	w.Bytes(s.Cluster[:])
	w.String(s.Leader)
	w.Uint(uint64(s.Version))
	s.Settings.Encode(w)
	w.Array(len(s.Nodes))
	for i := range s.Nodes {
		s.Nodes[i].Encode(w)
	}
	if s.Format != 0 {
		w.Uint(uint64(s.Format))
		w.Bool(s.DiskFull)
	}
}

// Decode reads the status.
func (s *Status) Decode(r *codec.Reader) {
	extra := r.Struct(5)
	r.Fixed(s.Cluster[:])
	s.Leader = r.String(cluster.MaxNameBytes)
	s.Version = kv.Version(r.Uint())
	s.Settings.Decode(r)
	s.Nodes = make([]NodeStatus, r.Array(cluster.MaxNodes))
	for i := range s.Nodes {
		s.Nodes[i].Decode(r)
	}
	if s.Format, s.DiskFull = 0, false; r.Optional(&extra, 2) {
		s.Format, s.DiskFull = readFormat(r), r.Bool()
	}
	r.Skip(extra)
}
