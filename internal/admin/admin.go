// Package admin makes an operator's requests: status, changes to the cores,
// verification and backup.
package admin

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/security"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	attemptTimeout = 6 * time.Second
	retryPause     = 50 * time.Millisecond
)

// Cluster is a cluster reached through any of some addresses.
type Cluster struct {
	Addrs []string
	// Direct keeps to Addrs even where only another node could serve.
	Direct      bool
	Credentials *security.Credentials
}

// ask tries the addresses in turn until one answers, one refuses for good, none
// has a node at all, or ctx ends.
func (c Cluster) ask(ctx context.Context, op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	return c.askWithin(ctx, attemptTimeout, op, request, reply)
}

func (c Cluster) askWithin(ctx context.Context, attemptTimeout time.Duration, op wire.Op, request codec.Encodable, reply codec.Decodable) error {
	var last error
	for {
		hopeless := true
		for _, addr := range c.Addrs {
			attempt, cancel := context.WithTimeout(ctx, attemptTimeout)
			_, err := transport.Ask(attempt, addr, wire.Hello{Credentials: c.Credentials}, op, request, reply)
			cancel()
			if code := wire.CodeOf(err); err == nil || code == wire.CodeRefused || code == wire.CodeInvalid || code == wire.CodeDenied {
				return err
			}
			if ctx.Err() != nil && last != nil {
				return fmt.Errorf("%w (%w)", last, ctx.Err())
			}
			last, hopeless = moreTelling(last, err), hopeless && transport.Hopeless(err)
		}
		if hopeless || !pause(ctx) {
			return last
		}
	}
}

// moreTelling returns the later error, unless only the earlier one is a node's answer.
func moreTelling(earlier, later error) error {
	if wire.CodeOf(earlier) != 0 && wire.CodeOf(later) == 0 {
		return earlier
	}
	return later
}

// pause reports whether ctx is still live after a short wait.
func pause(ctx context.Context) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(retryPause):
		return true
	}
}

// Status describes every node.
func (c Cluster) Status(ctx context.Context) (*wire.Status, error) {
	status := new(wire.Status)
	return status, c.ask(ctx, wire.OpStatus, wire.Empty{}, status)
}

// Member lists or changes the cores.
func (c Cluster) Member(ctx context.Context, request wire.MemberRequest) (*wire.Roster, error) {
	roster := new(wire.Roster)
	if request.Action == wire.MemberRemove {
		if err := c.ask(ctx, wire.OpMember, &wire.MemberRequest{Action: wire.MemberList}, roster); err != nil {
			return nil, err
		}
		core, _ := roster.Members.ByName(request.Name)
		request.ID = core.ID
	}
	return roster, c.ask(ctx, wire.OpMember, &request, roster)
}

// Await returns the first status that check accepts. If ctx ends first, the error
// is check's last objection.
func (c Cluster) Await(ctx context.Context, check func(*wire.Status) error) (*wire.Status, error) {
	var objection error
	for {
		status, err := c.Status(ctx)
		if err == nil {
			if err = check(status); err == nil {
				return status, nil
			}
		}
		if objection == nil || ctx.Err() == nil {
			objection = err
		}
		// A node may yet start at another address, but a port does not change its protocol.
		if _, wrong := errors.AsType[*transport.WrongPortError](err); wrong && len(c.Addrs) == 1 || !pause(ctx) {
			return nil, objection
		}
	}
}

// Compact has every core give back the space of deleted data, and waits for that.
func (c Cluster) Compact(ctx context.Context) (*wire.Compaction, error) {
	status, err := c.Status(ctx)
	if err != nil {
		return nil, err
	}
	if status.Format == 0 { // the node would not know the request
		return nil, wire.FormatRefusal("compact", cluster.Format2, cluster.Format1)
	}
	done := new(wire.Compaction)
	return done, c.askWithin(ctx, math.MaxInt64, wire.OpCompact, wire.Empty{}, done)
}
