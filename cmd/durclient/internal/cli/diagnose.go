package cli

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// diagnosisTimeout leaves a node the second that it gives the others to answer.
const diagnosisTimeout = 1500 * time.Millisecond

// finding is what one address says of its cluster just after a command has failed.
type finding struct {
	addr string
	// node is the name of the node that took the greeting, if any did.
	node   string
	roster wire.Roster
	status wire.Status
	err    error
}

func (a *app) examine(ctx context.Context, addr string) *finding {
	f := &finding{addr: addr}
	conn, err := transport.Dial(ctx, addr, wire.Hello{Credentials: a.admin().Credentials})
	if f.err = err; err != nil {
		return f
	}
	defer conn.Close()
	f.node = oneLine(conn.Peer.Name)
	calls := transport.NewClient(conn)
	if f.err = calls.Call(ctx, diagnosisTimeout, wire.OpMember, &wire.MemberRequest{Action: wire.MemberList}, &f.roster); f.err == nil {
		f.err = calls.Call(ctx, diagnosisTimeout, wire.OpStatus, wire.Empty{}, &f.status)
	}
	return f
}

// voters returns how many cores vote, and the names of those that the node cannot reach.
func (f *finding) voters() (count int, lost []string) {
	for _, core := range f.roster.Members.Cores {
		if core.Learner {
			continue
		}
		count++
		if !slices.ContainsFunc(f.status.Nodes, func(n wire.NodeStatus) bool {
			return n.Role == cluster.RoleCore && n.Name == core.Name && n.State != wire.StateDown
		}) {
			lost = append(lost, oneLine(core.Name))
		}
	}
	return count, lost
}

func (f *finding) hasMajority() bool {
	count, lost := f.voters()
	return f.err == nil && 2*len(lost) < count
}

// diagnose looks for the reason why the cluster did not serve, and returns advice that
// fits it. An error alone cannot tell: it is that of the last node tried, which may be
// one dead core among live ones.
func (a *app) diagnose() string {
	ctx, cancel := context.WithTimeout(context.Background(), diagnosisTimeout)
	defer cancel()
	results := make(chan *finding, len(a.addrs))
	for _, addr := range a.addrs {
		go func() { results <- a.examine(ctx, addr) }()
	}
	var findings []*finding
	for range a.addrs {
		f := <-results
		if f.hasMajority() {
			return a.adviseWithMajority(f)
		}
		findings = append(findings, f)
	}
	slices.SortFunc(findings, func(x, y *finding) int { return slices.Index(a.addrs, x.addr) - slices.Index(a.addrs, y.addr) })
	return a.adviseWithoutMajority(findings)
}

func (a *app) adviseWithMajority(f *finding) string {
	if f.status.Leader == "" {
		// Only voters count, and the roster says which those are.
		f.status.Nodes = slices.DeleteFunc(f.status.Nodes, func(n wire.NodeStatus) bool {
			core, _ := f.roster.Members.ByName(n.Name)
			return core.Learner
		})
		return explainNoLeader(&f.status) + " " + a.waitLonger()
	}
	for _, n := range f.status.Nodes {
		if n.State == wire.StateExpired {
			return fmt.Sprintf("The certificate of %s has expired. %s", oneLine(n.Name), renewalAdvice)
		}
	}
	return fmt.Sprintf("%s answers now, and the cluster has a leader; `durclient status` shows each node. %s", f.node, a.waitLonger())
}

// explainNoLeader blames cores that are down or out of disk only if too few others are left.
func explainNoLeader(status *wire.Status) string {
	var voters int
	var down, full []string
	for _, n := range status.Nodes {
		if n.Role != cluster.RoleCore || n.State == wire.StateLearner {
			continue
		}
		if voters++; n.State == wire.StateDown {
			down = append(down, oneLine(n.Name))
		} else if n.Room == wire.RoomNone {
			full = append(full, oneLine(n.Name))
		}
	}
	switch {
	case 2*len(down) >= voters:
		return fmt.Sprintf("There is no leader. Commits and strict reads need a majority of the cores; start %s.", strings.Join(down, " or "))
	case 2*(len(down)+len(full)) >= voters:
		return fmt.Sprintf("There is no leader, and the disk is too full to take the log on %s. Free some space there.", strings.Join(full, " and "))
	}
	return "There is no leader just now, though enough cores answer. If that lasts, read their logs."
}

// adviseWithoutMajority goes by the address that has told the most.
func (a *app) adviseWithoutMajority(findings []*finding) string {
	first := func(match func(*finding) bool) *finding {
		if i := slices.IndexFunc(findings, match); i >= 0 {
			return findings[i]
		}
		return nil
	}
	if f := first(func(f *finding) bool { return f.err == nil }); f != nil {
		count, lost := f.voters()
		return fmt.Sprintf("A majority of the cores must be up, and %s reaches %d of %d. Start %s, or mend the network between them.\n"+
			"Until then, --stale reads or backs up what one node has.",
			f.node, count-len(lost), count, strings.Join(lost, " or "))
	}
	if f := first(func(f *finding) bool { return f.node != "" || wire.CodeOf(f.err) != 0 && !isWrongPort(f.err) }); f != nil {
		return fmt.Sprintf("Asked for its status, %s gives: %s", f.addr, oneLine(plainly(f.err)))
	}
	if f := first(func(f *finding) bool { return isWrongPort(f.err) }); f != nil {
		return fmt.Sprintf("%s is not a node's own port. Change --addr or RAMDUR_ADDR; the default port is 7400.", f.addr)
	}
	if f := first(func(f *finding) bool { return !errors.Is(f.err, syscall.ECONNREFUSED) }); f != nil {
		return fmt.Sprintf("No node answers at %s. Check --addr, the network, and that the node has started. %s", strings.Join(a.addrs, " or "), a.waitLonger())
	}
	return nobodyListensAdvice(a.addrs)
}

func isWrongPort(err error) bool {
	_, ok := errors.AsType[*transport.WrongPortError](err)
	return ok
}

func (a *app) waitLonger() string {
	return fmt.Sprintf("To wait longer than %v, use --timeout.", a.timeout)
}

func nobodyListensAdvice(addrs []string) string {
	if slices.Equal(addrs, []string{defaultAddr}) {
		return "Nothing is listening at " + defaultAddr + ", the default address. Start a cluster with `scripts/cluster.sh up` or\n" +
			"`coreserver --data-dir DIR`, or name a running node with --addr or RAMDUR_ADDR."
	}
	return "Nothing is listening at " + strings.Join(addrs, " or ") + ". Start the cluster, or name a running node with --addr or RAMDUR_ADDR."
}
