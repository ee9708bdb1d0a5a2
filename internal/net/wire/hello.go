package wire

import (
	"cmp"
	"math"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/security"
)

// Node names a process and says where it listens. A client has only a role.
type Node struct {
	Role       cluster.Role
	Name, Addr string
}

// Encode writes the node.
func (n *Node) Encode(w *codec.Writer) {
	w.Array(3)
	w.Uint(uint64(n.Role))
	w.String(n.Name)
	w.String(n.Addr)
}

// Decode reads the node.
func (n *Node) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	n.Role = cluster.Role(r.Int(int(cluster.RoleCache)))
	n.Name = r.String(cluster.MaxNameBytes)
	n.Addr = r.String(cluster.MaxAddrBytes)
	r.Skip(extra)
}

// Hello is the first frame in each direction.
type Hello struct {
	// Cluster is zero from a caller that will accept any cluster.
	Cluster cluster.ID
	Node
	// Credentials are what a caller proves itself with. The frame has only the token.
	Credentials *security.Credentials
	// Reads is the newest format that the sender reads; 0 is sent as this release's.
	// The release of format 1 sends neither this nor what follows.
	Reads   cluster.Format
	Lineage cluster.Lineage
	// Origin is zero unless the cluster was restored. Then it is the cluster that its data
	// first came from or, if the backup did not say, the cluster itself.
	Origin cluster.ID
}

// Family returns what a cluster has in common with those restored from its backups.
func (h *Hello) Family() cluster.ID { return cmp.Or(h.Origin, h.Cluster) }

// Meets reports whether two processes are of one cluster and one lineage. The release of
// format 1 knows of no lineages. Its cores are of the first, and its other processes pass for any.
func (h *Hello) Meets(other *Hello) bool {
	return h.Cluster == other.Cluster && (h.Lineage == other.Lineage || h.anyLineage() || other.anyLineage())
}

func (h *Hello) anyLineage() bool { return h.Reads == cluster.Format1 && h.Role != cluster.RoleCore }

// Encode writes the greeting.
func (h *Hello) Encode(w *codec.Writer) {
	w.Array(3 + 3*present(h.Reads != cluster.Format1))
	w.Bytes(h.Cluster[:])
	h.Node.Encode(w)
	w.String(h.Credentials.Token())
	if h.Reads != cluster.Format1 {
		w.Uint(uint64(cmp.Or(h.Reads, cluster.NewestFormat)))
		h.Lineage.Encode(w)
		w.Bytes(h.Origin[:])
	}
}

// Decode reads the greeting.
func (h *Hello) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	*h = Hello{Reads: cluster.Format1}
	r.Fixed(h.Cluster[:])
	h.Node.Decode(r)
	if token := r.String(security.MaxTokenBytes); token != "" {
		h.Credentials = security.NewCredentials(nil, token)
	}
	if r.Optional(&extra, 3) {
		h.Reads = readFormat(r)
		h.Lineage.Decode(r)
		r.Fixed(h.Origin[:])
	}
	r.Skip(extra)
}

// readFormat reads a format that another process has, which may be any.
func readFormat(r *codec.Reader) cluster.Format {
	return max(cluster.Format1, cluster.Format(r.Int(math.MaxUint8)))
}
