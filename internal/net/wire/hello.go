package wire

import (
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
}

// Encode writes the greeting.
func (h *Hello) Encode(w *codec.Writer) {
	w.Array(3)
	w.Bytes(h.Cluster[:])
	h.Node.Encode(w)
	w.String(h.Credentials.Token())
}

// Decode reads the greeting.
func (h *Hello) Decode(r *codec.Reader) {
	extra := r.Struct(3)
	r.Fixed(h.Cluster[:])
	h.Node.Decode(r)
	h.Credentials = nil
	if token := r.String(security.MaxTokenBytes); token != "" {
		h.Credentials = security.NewCredentials(nil, token)
	}
	r.Skip(extra)
}
