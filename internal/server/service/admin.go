package service

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/net/transport"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/sys/buildinfo"
)

const (
	// askTimeout is how long another node has to describe itself.
	askTimeout   = time.Second
	adminTimeout = 5 * time.Second
)

// nodes lists every core, and the vnodes that are believed to be up. A core that was left
// behind by a move has no address.
func (s *Service) nodes(config *cluster.Config) []wire.Node {
	self := s.cfg.Server.Self().Node
	nodes := []wire.Node{self}
	for _, core := range config.Members.Cores {
		if core.Name != self.Name && core.Addr != self.Addr {
			nodes = append(nodes, wire.Node{Role: cluster.RoleCore, Name: core.Name, Addr: core.Addr})
		}
	}
	for _, node := range s.cfg.Alive() {
		if node.Role != cluster.RoleCore && node != self && len(nodes) < cluster.MaxNodes {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

func (s *Service) serveTopology(req *transport.Request) error {
	applied, err := s.serving()
	if err == nil {
		nodes := slices.DeleteFunc(s.nodes(applied.Config), func(n wire.Node) bool { return n.Addr == "" })
		req.Reply(&wire.Topology{Version: applied.Version, Nodes: nodes, Time: applied.ReadersTime()})
	}
	return err
}

func (s *Service) serveNodeStatus(req *transport.Request) error {
	req.Reply(new(s.Describe()))
	return nil
}

// Describe returns this node's status.
func (s *Service) Describe() wire.NodeStatus {
	applied := s.cfg.Replica.Applied()
	status := wire.NodeStatus{Node: s.cfg.Server.Self().Node, State: wire.StateStarting, Version: applied.Version, Index: applied.Index}
	status.Release, status.ReadsFormat = buildinfo.Version(), cluster.NewestFormat
	expiry := s.cfg.Server.Gate.Expiry()
	if !expiry.IsZero() {
		status.CertificateEnds = uint64(max(1, expiry.Unix()))
	}
	if !s.placed(applied) {
		return status
	}
	leader, _ := applied.Config.Members.ByID(s.log.Leadership().Leader)
	status.State, status.Leader = wire.StateReady, leader.Name
	status.Commits, status.Aborts = s.commits.counts()
	stopped := s.whileOpen(func() error {
		s.cfg.Backend.Describe(&status)
		return nil
	})
	switch {
	case stopped != nil || s.draining.Load():
		status.State = wire.StateDraining
	case !expiry.IsZero() && time.Now().After(expiry):
		status.State = wire.StateExpired
	case !s.InTouch():
		status.State = wire.StateStale
	}
	return status
}

func (s *Service) serveStatus(req *transport.Request) error {
	return s.Go(req, 0, askTimeout, func(ctx context.Context) (codec.Encodable, error) { return s.Survey(ctx) })
}

// Survey asks every node for its status. Those that take over a second are listed as down.
func (s *Service) Survey(ctx context.Context) (*wire.Status, error) {
	if _, err := s.serving(); err != nil {
		return nil, err
	}
	defer s.peers.Prune()
	config := s.cfg.Replica.Applied().Config
	status := &wire.Status{Cluster: s.cfg.Server.Self().Cluster, Settings: config.Settings, Format: config.Format, DiskFull: s.DiskFull()}
	for _, node := range s.nodes(config) {
		status.Nodes = append(status.Nodes, wire.NodeStatus{Node: node, State: wire.StateDown})
	}
	status.Nodes[0] = s.Describe()
	var asking sync.WaitGroup
	for i := 1; i < len(status.Nodes); i++ {
		asking.Go(func() {
			var answer wire.NodeStatus
			node := &status.Nodes[i]
			if node.Addr != "" && s.peers.Peer(node.Addr).Call(ctx, askTimeout, wire.OpNodeStatus, wire.Empty{}, &answer) == nil && answer.Name == node.Name {
				*node = answer
			}
		})
	}
	asking.Wait()

	// An owner that gossip has given up on is listed for as long as it owns anything.
	owned := map[string]uint64{}
	for _, owner := range config.Ownership.Owners {
		owned[owner]++
	}
	delete(owned, "")
	for i := range status.Nodes {
		node := &status.Nodes[i]
		if node.Role == cluster.RoleVnode {
			if node.State == wire.StateDown {
				node.Partitions = owned[node.Name]
			}
			delete(owned, node.Name)
		}
		status.Version = max(status.Version, node.Version)
		if node.Leader == node.Name && node.State != wire.StateStale {
			status.Leader = node.Name
		}
	}
	for name, partitions := range owned {
		status.Nodes = append(status.Nodes, wire.NodeStatus{Node: wire.Node{Role: cluster.RoleVnode, Name: name}, State: wire.StateDown, Partitions: partitions})
	}
	if self := &status.Nodes[0]; status.Leader == "" && self.State != wire.StateStale {
		status.Leader = self.Leader
	}
	slices.SortFunc(status.Nodes, func(a, b wire.NodeStatus) int {
		return cmp.Or(cmp.Compare(a.Role, b.Role), cmp.Compare(len(a.Name), len(b.Name)), cmp.Compare(a.Name, b.Name))
	})
	return status, nil
}

// serveVerify puts a check in the log, and answers once it has been applied here.
func (s *Service) serveVerify(req *transport.Request) error {
	if _, err := s.serving(); err != nil {
		return err
	}
	return s.Go(req, 0, commitTimeout, func(ctx context.Context) (codec.Encodable, error) {
		check := rand.Uint64()
		return wire.Number(check), s.Enact(ctx, replica.CheckPayload(check), func(*replica.Applied) bool {
			_, err := s.cfg.Replica.Digest(check)
			return err == nil
		})
	})
}

// Enact proposes a payload until done says that it has taken effect on this node. The
// payload must do no harm if it is applied twice.
func (s *Service) Enact(ctx context.Context, payload []byte, done func(*replica.Applied) bool) error {
	for proposed := (time.Time{}); ; {
		applied := s.cfg.Replica.Applied()
		if done(applied) {
			return nil
		}
		if time.Since(proposed) > resendAfter && s.log.Propose(payload) {
			proposed = time.Now()
		}
		select {
		case <-applied.Superseded():
		case <-time.After(sweepPeriod):
		case <-ctx.Done():
			return wire.Errorf(wire.CodeUnavailable, "%s cannot get an entry into the log", s.name)
		}
	}
}

func (s *Service) serveDigest(req *transport.Request) error {
	var request wire.DigestRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	applied, err := s.serving()
	if err != nil {
		return err
	}
	return s.Go(req, 0, askTimeout, func(ctx context.Context) (codec.Encodable, error) {
		if request.Node == "" || request.Node == s.name {
			digest, err := s.cfg.Replica.Digest(request.Check)
			return &digest, err
		}
		for _, node := range s.nodes(applied.Config) {
			if node.Name == request.Node && node.Addr != "" {
				digest := new(wire.Digest)
				return digest, s.peers.Peer(node.Addr).Call(ctx, askTimeout, wire.OpDigest, &wire.DigestRequest{Check: request.Check}, digest)
			}
		}
		return nil, wire.Errorf(wire.CodeUnavailable, "%s is down", request.Node)
	})
}

func (s *Service) serveMember(req *transport.Request) error {
	var request wire.MemberRequest
	if err := req.Body.Whole(&request); err != nil {
		return err
	}
	applied, err := s.serving()
	if err = cmp.Or(req.Conn.Require(request.Action.Rights()), err); err != nil {
		return err
	}
	if request.Action == wire.MemberList {
		req.Reply(&wire.Roster{Members: applied.Config.Members, Leader: s.log.Leadership().Leader})
		return nil
	}
	return s.Go(req, 0, adminTimeout, func(ctx context.Context) (codec.Encodable, error) {
		roster, err := s.log.ChangeMembers(ctx, &request)
		return &roster, err
	})
}

// Metrics returns the measurements that the node has taken.
func (s *Service) Metrics() *Metrics { return s.metrics }

// Conflicts returns the keys that have lately aborted the most transactions, anywhere
// in the cluster.
func (s *Service) Conflicts() []replica.Conflict { return s.cfg.Replica.Conflicts() }

// Staleness returns how old a commit can be that this node lacks, or false if it has
// never been shown to be up to date.
func (s *Service) Staleness() (time.Duration, bool) {
	asOf := s.freshness.proof.Load().asOf
	return s.freshness.now() - asOf, asOf >= 0
}
