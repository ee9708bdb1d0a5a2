package wire

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/security"
)

// MemberAction is a change to the cores.
type MemberAction uint8

const (
	// MemberList changes nothing, and is answered by the node asked.
	MemberList MemberAction = iota
	// MemberAdd reserves a learner's place for Name at Addr.
	MemberAdd
	// MemberRemove removes Name. A core that has moved to Addr sends it for its own old
	// place, and is refused if another process is in that.
	MemberRemove
	// MemberLead makes Name the leader; without a name, any other voter.
	MemberLead
	// MemberJoin is sent by a core for itself: it takes or confirms the place
	// of the data directory marked Disk, under Name at Addr.
	MemberJoin
)

// Rights returns what a caller needs for the action.
func (a MemberAction) Rights() security.Rights {
	switch a {
	case MemberList:
		return security.Read
	case MemberJoin:
		return security.Node
	default:
		return security.Admin
	}
}

// MemberRequest asks the leader, through any node, to change the cores.
type MemberRequest struct {
	Action     MemberAction
	Name, Addr string
	Disk       uint64
	// ID is the one that a joining core already has, if any. On a removal it
	// lets a repeated request find that it has been carried out.
	ID cluster.CoreID
}

// Encode writes the request.
func (q *MemberRequest) Encode(w *codec.Writer) {
	w.Array(5)
	w.Uint(uint64(q.Action))
	w.String(q.Name)
	w.String(q.Addr)
	w.Uint(q.Disk)
	w.Uint(uint64(q.ID))
}

// Decode reads the request.
func (q *MemberRequest) Decode(r *codec.Reader) {
	extra := r.Struct(5)
	q.Action = MemberAction(r.Int(int(MemberJoin)))
	q.Name = r.String(cluster.MaxNameBytes)
	q.Addr = r.String(cluster.MaxAddrBytes)
	q.Disk = r.Uint()
	q.ID = cluster.CoreID(r.Uint())
	r.Skip(extra)
}

// Roster is the cores and their leader.
type Roster struct {
	Members cluster.Membership
	Leader  cluster.CoreID
}

// Encode writes the roster.
func (p *Roster) Encode(w *codec.Writer) {
	w.Array(2)
	p.Members.Encode(w)
	w.Uint(uint64(p.Leader))
}

// Decode reads the roster.
func (p *Roster) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	p.Members.Decode(r)
	p.Leader = cluster.CoreID(r.Uint())
	r.Skip(extra)
}

// BackupRequest asks a core for every live key in a range, at one version.
type BackupRequest struct {
	// Stale takes what the core has, without asking the majority.
	Stale bool
	Range kv.Range
}

// Encode writes the request.
func (q *BackupRequest) Encode(w *codec.Writer) {
	w.Array(2)
	w.Bool(q.Stale)
	q.Range.Encode(w)
}

// Decode reads the request.
func (q *BackupRequest) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	q.Stale = r.Bool()
	q.Range.Decode(r)
	r.Skip(extra)
}

// DigestRequest asks for the result of a check that OpVerify started.
type DigestRequest struct {
	Check uint64
	// Node names the node whose result is wanted; "" is the node asked.
	Node string
}

// Encode writes the request.
func (q *DigestRequest) Encode(w *codec.Writer) {
	w.Array(2)
	w.Uint(q.Check)
	w.String(q.Node)
}

// Decode reads the request.
func (q *DigestRequest) Decode(r *codec.Reader) {
	extra := r.Struct(2)
	q.Check = r.Uint()
	q.Node = r.String(cluster.MaxNameBytes)
	r.Skip(extra)
}

// PartitionDigest sums the live rows of one partition.
type PartitionDigest struct {
	Partition int
	Keys, Sum uint64
}

// Add counts row.
func (d *PartitionDigest) Add(row *kv.Row) {
	d.Keys++
	d.Sum += row.Checksum()
}

// Digest is one node's state at the log entry of a check.
type Digest struct {
	// Done is false, and the rest is empty, while the node is still at work.
	Done    bool
	Version kv.Version
	// Window and Config are hashes of the certification state and of the
	// settings, members and partition map.
	Window, Config uint64
	// Partitions has those that the node holds whole.
	Partitions []PartitionDigest
	// Cached counts a vnode's other keys, which it compared with a core;
	// CachedWrong of them differed.
	Cached, CachedWrong uint64
}

// Encode writes the digest.
func (d *Digest) Encode(w *codec.Writer) {
	w.Array(7)
	w.Bool(d.Done)
	w.Uint(uint64(d.Version))
	w.Uint(d.Window)
	w.Uint(d.Config)
	w.Array(len(d.Partitions))
	for _, p := range d.Partitions {
		w.Array(3)
		w.Uint(uint64(p.Partition))
		w.Uint(p.Keys)
		w.Uint(p.Sum)
	}
	w.Uint(d.Cached)
	w.Uint(d.CachedWrong)
}

// Decode reads the digest.
func (d *Digest) Decode(r *codec.Reader) {
	extra := r.Struct(7)
	*d = Digest{Done: r.Bool(), Version: kv.Version(r.Uint()), Window: r.Uint(), Config: r.Uint()}
	for range r.Array(cluster.MaxPartitions) {
		more := r.Struct(3)
		d.Partitions = append(d.Partitions, PartitionDigest{Partition: r.Int(cluster.MaxPartitions - 1), Keys: r.Uint(), Sum: r.Uint()})
		r.Skip(more)
	}
	d.Cached = r.Uint()
	d.CachedWrong = r.Uint()
	r.Skip(extra)
}
