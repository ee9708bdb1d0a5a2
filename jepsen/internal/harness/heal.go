package harness

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// stalled reports a lack of progress, unless the run had been cut short.
func (r *run) stalled(ctx context.Context, err error) {
	if ctx.Err() == nil {
		r.progress.Anomaly("no-progress", r.meter.Now(), "with no fault in force, %v", err)
	}
}

// requireProgress wants the healed cluster to settle, and then to commit through
// every node and for every session that has lived through the faults.
func (r *run) requireProgress(ctx context.Context) bool {
	began := time.Now()
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	err := r.bed.Settle(waiting)
	if err != nil {
		err = fmt.Errorf("the cluster did not settle within %v: %w", patience, err)
	}
	nodes := r.bed.Nodes()
	for i := 0; i < len(nodes) && err == nil; i++ {
		if err = r.pool.withClient(waiting, []string{nodes[i].Addr}, true, func(c *workload.Client) error { return roundTrip(waiting, c) }); err != nil {
			err = fmt.Errorf("nothing commits through %s: %w", nodes[i].Name, err)
		}
	}
	survivors := r.pool.survivors()
	for i := 0; i < len(survivors) && err == nil; i++ {
		if err = roundTrip(waiting, survivors[i]); err != nil {
			err = fmt.Errorf("the session of process %d has not recovered: %w", survivors[i].Process, err)
		}
	}
	if err != nil {
		r.stalled(ctx, err)
		return false
	}
	r.progress.Summary = fmt.Sprintf("%d nodes and %d old sessions had committed %v after the last fault",
		len(nodes), len(survivors), time.Since(began).Round(10*time.Millisecond))
	return true
}

// roundTrip commits a write and makes a strict read.
func roundTrip(ctx context.Context, c *workload.Client) error {
	key := fmt.Sprintf("progress/%d", c.Process)
	return workload.Insist(ctx, func() error {
		if err := c.DB.Put(ctx, key, nil); err != nil {
			return err
		}
		_, err := c.DB.Get(ctx, key, client.Strict())
		return err
	})
}

// verify compares the replicas. It asks again while some could not be compared,
// but never after a difference.
func (r *run) verify(ctx context.Context) verdict.Check {
	ctx, cancel := context.WithTimeout(ctx, 2*patience)
	defer cancel()
	var check verdict.Check
	if err := workload.Insist(ctx, func() error {
		v, err := r.bed.Admin().Verify(ctx, patience)
		if err != nil {
			return err
		}
		if check = judgeReplicas(v, r.bed.Names(), r.meter.Now()); check.Verdict() == verdict.Undecided {
			return errors.New(strings.Join(check.Doubts, "; "))
		}
		return nil
	}); err != nil {
		check = verdict.Check{Summary: "the replicas were not all compared"}
		check.Doubt("%v", err)
	}
	check.Name = "verify"
	return check
}

func judgeReplicas(v *admin.Verification, names []string, now time.Duration) (check verdict.Check) {
	var keys, cached uint64
	compared := map[string]bool{}
	for _, node := range v.Nodes {
		keys, cached, compared[node.Name] = max(keys, node.Keys), cached+node.Cached, true
		if len(node.Differences) > 0 {
			check.Anomaly("replicas-differ", now, "%s at version %d: %s", node.Name, v.Version, strings.Join(node.Differences, "; "))
		} else if node.Unchecked != "" {
			check.Doubt("%s was not compared: %s", node.Name, node.Unchecked)
		}
	}
	for _, name := range names {
		if !compared[name] {
			check.Doubt("%s is missing from the cluster's status", name)
		}
	}
	check.Summary = fmt.Sprintf("%d nodes at version %d: %d keys, and %d cached copies", len(v.Nodes), v.Version, keys, cached)
	return check
}

// finish makes the workloads' final reads.
func (r *run) finish(ctx context.Context) {
	waiting, cancel := context.WithTimeout(ctx, 2*patience+r.Duration/10)
	defer cancel()
	errs := make([]error, len(r.loads))
	var reading sync.WaitGroup
	for i, load := range r.loads {
		reading.Go(func() {
			errs[i] = r.pool.withClient(waiting, r.bed.Addrs(), false, func(c *workload.Client) error { return load.Finish(waiting, c) })
		})
	}
	reading.Wait()
	if err := errors.Join(errs...); err != nil {
		r.stalled(ctx, fmt.Errorf("the final reads failed: %w", err))
	}
}
