package admin

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// digestPatience is how long a node may be unreachable, or short of the check's
// log entry, before it counts as unchecked. Summing up may take any time.
const digestPatience = 10 * time.Second

// Verification is the comparison of all nodes at one version.
type Verification struct {
	Version kv.Version
	Nodes   []NodeVerification
}

// NodeVerification is the finding on one node.
type NodeVerification struct {
	wire.Node
	// Keys were compared, in Partitions whole partitions; so were Cached others.
	Partitions   int
	Keys, Cached uint64
	// Differences is empty if the node agrees with most cores.
	Differences []string
	// Unchecked is why the node could not be compared, or "".
	Unchecked string

	digest wire.Digest
}

// Err returns nil if every node was compared and none differs.
func (v *Verification) Err() error {
	for _, node := range v.Nodes {
		if len(node.Differences) > 0 {
			return fmt.Errorf("%s differs at version %d: %s", node.Name, v.Version, node.Differences[0])
		}
	}
	for _, node := range v.Nodes {
		if node.Unchecked != "" {
			return fmt.Errorf("%s was not checked: %s", node.Name, node.Unchecked)
		}
	}
	return nil
}

// Verify has every node take a digest at the same log entry, and compares them.
// patience bounds the wait for the cluster to start the check.
func (c Cluster) Verify(ctx context.Context, patience time.Duration) (*Verification, error) {
	starting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status, err := c.Status(starting)
	if err != nil {
		return nil, err
	}
	var check wire.Number
	if err := c.ask(starting, wire.OpVerify, wire.Empty{}, &check); err != nil {
		return nil, err
	}
	v := &Verification{Nodes: make([]NodeVerification, len(status.Nodes))}
	var asking sync.WaitGroup
	for i, node := range status.Nodes {
		v.Nodes[i].Node = node.Node
		if node.State == wire.StateDown {
			v.Nodes[i].Unchecked = "it is down"
			continue
		}
		asking.Go(func() {
			if err := c.awaitDigest(ctx, &wire.DigestRequest{Check: uint64(check), Node: node.Name}, &v.Nodes[i].digest); err != nil {
				v.Nodes[i].Unchecked = err.Error()
			}
		})
	}
	asking.Wait()
	v.compare()
	return v, ctx.Err()
}

func (c Cluster) awaitDigest(ctx context.Context, request *wire.DigestRequest, digest *wire.Digest) error {
	for {
		attempt, cancel := context.WithTimeout(ctx, digestPatience)
		err := c.ask(attempt, wire.OpDigest, request, digest)
		if cancel(); err != nil || digest.Done {
			return err
		}
		if !pause(ctx) {
			return ctx.Err()
		}
	}
}

// compare holds each node against the core that most nodes agree with.
func (v *Verification) compare() {
	var reference *wire.Digest
	best := -1
	for i := range v.Nodes {
		if node := &v.Nodes[i]; node.Role == cluster.RoleCore && node.Unchecked == "" {
			if agreeing := v.agreeing(&node.digest); agreeing > best {
				reference, best = &node.digest, agreeing
			}
		}
	}
	for i := range v.Nodes {
		node := &v.Nodes[i]
		switch {
		case node.Unchecked != "":
			continue
		case reference == nil:
			node.Unchecked = "no core gave a digest to compare with"
			continue
		}
		v.Version, node.Partitions, node.Cached = reference.Version, len(node.digest.Partitions), node.digest.Cached
		for _, p := range node.digest.Partitions {
			node.Keys += p.Keys
		}
		node.Differences = differences(&node.digest, reference)
		if wrong := node.digest.CachedWrong; wrong > 0 {
			node.Differences = append(node.Differences, fmt.Sprintf("%d of its %d cached keys differ from a core's", wrong, node.Cached))
		}
	}
}

// agreeing scores a digest. A core's agreement outweighs that of all vnodes,
// which only break ties.
func (v *Verification) agreeing(with *wire.Digest) (score int) {
	for i := range v.Nodes {
		if node := &v.Nodes[i]; node.Unchecked == "" && len(differences(&node.digest, with)) == 0 {
			if score++; node.Role == cluster.RoleCore {
				score += len(v.Nodes)
			}
		}
	}
	return score
}

func differences(d, reference *wire.Digest) (found []string) {
	if d.Version != reference.Version {
		found = append(found, fmt.Sprintf("it is at version %d, not %d", d.Version, reference.Version))
	}
	if d.Window != reference.Window {
		found = append(found, "its certification state differs")
	}
	if d.Config != reference.Config {
		found = append(found, "its settings, members or partition map differ")
	}
	wrong := slices.DeleteFunc(slices.Clone(d.Partitions), func(p wire.PartitionDigest) bool {
		return p.Partition < len(reference.Partitions) && p == reference.Partitions[p.Partition]
	})
	if len(wrong) > 0 {
		found = append(found, fmt.Sprintf("its data differs in %d of %d partitions, first in partition %d", len(wrong), len(d.Partitions), wrong[0].Partition))
	}
	return found
}
