// Package wire defines the messages between clients and nodes.
//
// A frame is a fixed header and a MessagePack body:
//
//	length of body  4 bytes, big-endian
//	format          1 byte
//	op              1 byte
//	request ID      4 bytes, big-endian
//
// A connection starts with an exchange of Hello. After that each request is
// answered, in any order, by an OpReply or OpError with its ID.
package wire

import (
	"encoding/binary"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/security"
)

// Format is the version of the framing. Messages grow by new kinds and trailing fields
// instead, and the greeting says which the other side knows.
const Format = 1

// Sizes of frames.
const (
	HeaderBytes = 10
	// MaxBodyBytes holds the largest transaction, with its framing, in a log
	// entry that follows others in a batch.
	MaxBodyBytes = 24 * units.MiB
	// MaxHelloBytes bounds what is read from a peer that is not yet known.
	MaxHelloBytes = 4 * units.KiB
	// ChunkBytes is the size past which a stream starts a new frame.
	ChunkBytes = 256 * units.KiB
)

// BulkBytes is the size from which a request takes a connection of its own, so
// that it holds up no small ones.
const BulkBytes = 128 * units.KiB

// Allowance is what a timeout grows by for a request of the given size: the time
// that it takes on a slow link.
func Allowance(size int) time.Duration { return time.Duration(size) * time.Second / (2 * units.MiB) }

// Op says what a frame holds.
type Op uint8

// Frames that answer or open a conversation.
const (
	OpHello Op = 1
	OpReply Op = 2 // the answer, or the end of a stream
	OpError Op = 3 // Error
	OpChunk Op = 4 // part of a stream
)

// Requests that a client may send, if it has the Rights.
const (
	OpRead       Op = 16 // ReadRequest -> ReadReply
	OpCommit     Op = 17 // kv.Txn -> kv.Verdict
	OpTopology   Op = 18 // Empty -> Topology
	OpStatus     Op = 19 // Empty -> Status, of the whole cluster
	OpVerify     Op = 20 // Empty -> Number, the check that was started
	OpDigest     Op = 21 // DigestRequest -> Digest
	OpMember     Op = 22 // MemberRequest -> Roster
	OpBackup     Op = 23 // BackupRequest -> stream: Blobs of a backup file, then Empty, or from a vnode a Blob, the core's name
	OpNodeStatus Op = 24 // Empty -> NodeStatus, of the node asked
	OpPing       Op = 25 // Empty -> Empty
	OpScan       Op = 26 // ScanRequest -> ScanReply
	OpWatch      Op = 27 // WatchRequest -> endless stream of WatchBatch
	OpExport     Op = 28 // as OpBackup, for the rows that a scan would give too
	OpChanges    Op = 29 // ChangesRequest -> endless stream of Changes
	OpGetResult  Op = 30 // SharedResult -> SharedResult
	OpPutResult  Op = 31 // SharedResult -> Number, 1 if it contradicts another
	OpUpgrade    Op = 32 // Empty -> Number, the format that the cluster now has
	OpStanding   Op = 33 // Standing -> Standing, between cores of any lineages
	OpConfirm    Op = 34 // kv.Trial -> kv.Verdict, as of a strict read
	OpTimeOf     Op = 35 // Number, a snapshot -> Number, a log time at which it was the newest, or 0
	OpCompact    Op = 36 // Empty -> Compaction
	OpAdd        Op = 37 // Job -> JobResult
	OpTurn       Op = 38 // kv.Turn -> Number, a version to read at once the turn has come
)

// Requests that only a node of the same cluster may send.
const (
	firstNodeOp Op = 64

	OpFetch        Op = 64 // ReadRequest -> ReadReply
	OpPropose      Op = 65 // Blob, no answer
	OpReadIndex    Op = 66 // Empty -> Number
	OpRaft         Op = 67 // Blob, no answer
	OpFollow       Op = 68 // Number, the first index -> endless stream of LogBatch
	OpState        Op = 69 // Empty -> stream: cluster.State, then Blobs of the window, then Empty
	OpLoad         Op = 70 // LoadRequest -> stream: Blobs of kv.Row, then Number of rows
	OpTransfer     Op = 71 // a stream from the caller; see package broadcast
	OpGossipPacket Op = 72 // Blob, no answer
	OpGossipStream Op = 73 // Empty -> Empty, after which the connection is memberlist's
	OpClock        Op = 74 // Empty -> Vitals
	OpReclaim      Op = 75 // Number, a log index to wait for -> Reclaimed
	OpLane         Op = 76 // LaneRequest -> LaneReply
)

// NodesOnly reports whether clients are refused this request.
func (op Op) NodesOnly() bool { return op >= firstNodeOp }

// Rights returns what a caller needs for this request. OpMember asks for more
// according to its action.
func (op Op) Rights() security.Rights {
	switch op {
	case OpRead, OpScan, OpWatch, OpExport, OpChanges, OpGetResult, OpTopology, OpStatus, OpNodeStatus, OpPing, OpMember, OpConfirm, OpTimeOf:
		return security.Read
	case OpCommit, OpPutResult, OpAdd, OpTurn:
		return security.Write
	case OpVerify, OpDigest, OpBackup, OpUpgrade, OpCompact:
		return security.Admin
	default:
		return security.Node
	}
}

// Header starts every frame.
type Header struct {
	Length uint32
	Format uint8
	Op     Op
	ID     uint32
}

// ParseHeader reads the first HeaderBytes of b.
func ParseHeader(b []byte) Header {
	return Header{Length: binary.BigEndian.Uint32(b), Format: b[4], Op: Op(b[5]), ID: binary.BigEndian.Uint32(b[6:])}
}

// Check refuses a header of another format or with a body above limit.
func (h Header) Check(limit int) error {
	if h.Format != Format {
		return Errorf(CodeFormat, "protocol version %d where %d is needed; the peer is not RAM-DUR, or is a newer release", h.Format, Format)
	}
	if int64(h.Length) > int64(limit) {
		return Errorf(CodeTooLarge, "frame is %v; the limit is %v", units.Bytes(h.Length), units.Bytes(limit))
	}
	return nil
}

// AppendFrame writes a whole frame.
func AppendFrame(w *codec.Writer, op Op, id uint32, body codec.Encodable) {
	start := len(w.Buf)
	w.Buf = binary.BigEndian.AppendUint32(append(w.Buf, 0, 0, 0, 0, Format, byte(op)), id)
	body.Encode(w)
	binary.BigEndian.PutUint32(w.Buf[start:], uint32(len(w.Buf)-start-HeaderBytes))
}

// present is 1 for trailing fields that are to be written, and otherwise 0.
func present(yes bool) int {
	if yes {
		return 1
	}
	return 0
}

// writeTime and readTime are for a last field that is left out if it is 0.
func writeTime(w *codec.Writer, t kv.Time) {
	if t != 0 {
		w.Uint(uint64(t))
	}
}

func readTime(r *codec.Reader, extra *int) kv.Time {
	if r.Optional(extra, 1) {
		return kv.ReadTime(r)
	}
	return 0
}

// Empty is a body without fields.
type Empty struct{}

// Encode writes the body.
func (Empty) Encode(w *codec.Writer) { w.Array(0) }

// Decode reads the body.
func (Empty) Decode(r *codec.Reader) { r.Skip(r.Struct(0)) }

// Number is a body with one integer.
type Number uint64

// Encode writes the body.
func (n Number) Encode(w *codec.Writer) {
	w.Array(1)
	w.Uint(uint64(n))
}

// Decode reads the body.
func (n *Number) Decode(r *codec.Reader) {
	extra := r.Struct(1)
	*n = Number(r.Uint())
	r.Skip(extra)
}

// Blob is a body with one byte string.
type Blob []byte

// Encode writes the body.
func (b Blob) Encode(w *codec.Writer) {
	w.Array(1)
	w.Bytes(b)
}

// Decode reads the body, which then points into the input.
func (b *Blob) Decode(r *codec.Reader) {
	extra := r.Struct(1)
	*b = r.Bytes()
	r.Skip(extra)
}
