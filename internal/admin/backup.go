package admin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// backupSilence is how long a core may send nothing in the middle of a backup.
const backupSilence = 30 * time.Second

// BackupOptions configures a backup.
type BackupOptions struct {
	// Stale takes what a core has without asking the majority, which may be lost.
	Stale bool
	// Export says that only the rows are wanted, for which read rights will do.
	Export bool
	// Patience bounds the wait for a core to begin. The rest may take any time.
	Patience time.Duration
	// Range limits the keys; the zero value is all of them.
	Range kv.Range
	// Visit, if set, is called with each row, in key order. A row is valid only
	// during its visit.
	Visit func(*kv.Row) error
}

// BackupSummary describes a finished backup.
type BackupSummary struct {
	Core    string
	Version kv.Version
	Keys    uint64
}

// Backup writes a backup file to out, and checks it as it goes. After an error,
// what was written is of no use.
func (c Cluster) Backup(ctx context.Context, out io.Writer, opts BackupOptions) (summary BackupSummary, err error) {
	stream, err := c.openBackup(ctx, opts)
	if err != nil {
		return summary, err
	}
	defer stream.conn.Close()
	backup, err := checkpoint.NewBackupReader(io.TeeReader(stream, out))
	if err != nil {
		return summary, err
	}
	summary = BackupSummary{Version: backup.Header.Version}
	err = backup.Rows(func(row *kv.Row) error {
		if summary.Keys++; opts.Visit != nil {
			return opts.Visit(row)
		}
		return nil
	})
	summary.Core = stream.core
	return summary, err
}

func (c Cluster) openBackup(ctx context.Context, opts BackupOptions) (*backupStream, error) {
	starting, cancel := context.WithTimeout(ctx, opts.Patience)
	defer cancel()
	addrs := c.Addrs
	if !c.Direct {
		roster, err := c.Member(starting, wire.MemberRequest{Action: wire.MemberList})
		if err != nil {
			return nil, err
		}
		// The leader comes last, having the most to do.
		others := roster.Members.Without(roster.Leader)
		addrs = others.Addrs()
		if leader, ok := roster.Members.ByID(roster.Leader); ok {
			addrs = append(addrs, leader.Addr)
		}
		// The cores' own addresses may not be reachable from here, and any node will relay.
		for _, addr := range c.Addrs {
			if !slices.Contains(addrs, addr) {
				addrs = append(addrs, addr)
			}
		}
	}
	op := wire.OpBackup
	if opts.Export {
		op = wire.OpExport
	}
	last := errors.New("no core has an address yet")
	for {
		refused := 0
		for _, addr := range addrs {
			var err error
			stream := new(backupStream)
			if stream.conn, err = transport.OpenStream(ctx, addr, wire.Hello{Credentials: c.Credentials}, op, &wire.BackupRequest{Stale: opts.Stale, Range: opts.Range}); err == nil {
				stream.core = stream.conn.Peer.Name
				if err = stream.next(attemptTimeout); err == nil {
					return stream, nil
				}
				stream.conn.Close()
			}
			if last = moreTelling(last, err); wire.CodeOf(err) == wire.CodeRefused || transport.Hopeless(err) {
				refused++
			}
		}
		if refused == len(addrs) || !pause(starting) {
			return nil, fmt.Errorf("no core can supply a backup: %w", last)
		}
	}
}

// backupStream is the bytes of a backup as a core sends them.
type backupStream struct {
	conn  *transport.Conn
	core  string // a vnode names it at the end
	piece wire.Blob
	ended bool
}

func (s *backupStream) next(timeout time.Duration) error {
	frame, err := s.conn.Receive(timeout)
	switch {
	case err != nil:
		return fmt.Errorf("the backup broke off: %s", err.Error()) // not wrapped: an EOF in it is not the end
	case frame.Op == wire.OpChunk:
		return frame.Body.Whole(&s.piece)
	}
	s.ended = true
	if frame.Op != wire.OpReply || s.conn.Peer.Role == cluster.RoleCore {
		return frame.Err()
	}
	var core wire.Blob
	err = frame.Body.Whole(&core)
	s.core = string(core)
	return err
}

func (s *backupStream) Read(p []byte) (int, error) {
	for len(s.piece) == 0 {
		if s.ended {
			return 0, io.EOF
		}
		if err := s.next(backupSilence); err != nil {
			return 0, err
		}
	}
	n := copy(p, s.piece)
	s.piece = s.piece[n:]
	return n, nil
}
