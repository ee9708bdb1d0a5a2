// Package workload holds what the clients do during a run, and the checkers that
// judge what they saw.
//
// Invariant: a checker uses only the answers of the public client and the times
// at which they came. A commit is unknown only if its error is
// client.ErrOutcomeUnknown; after any other error, a trace of it is an anomaly.
package workload

import (
	"context"
	"io"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// Workload is one kind of traffic with its checker. It uses only keys that start
// with its name and a slash, so any set of workloads can share a cluster.
type Workload interface {
	// Step runs a transaction or a few, and records them. Many clients call it
	// at once. It must return soon after ctx ends, and not write for a Reader.
	Step(ctx context.Context, c *Client)
	// Finish makes the last reads, on the healed cluster, after every Step.
	Finish(ctx context.Context, c *Client) error
	// Check judges what was recorded, even if Finish failed or was not called.
	Check() verdict.Check
	// WriteHistory writes what was recorded, as a JSON array.
	WriteHistory(w io.Writer) error
}

// Preparer is a Workload that has something to do before the first Step and fault.
type Preparer interface {
	Prepare(ctx context.Context, c *Client) error
}

// Kind describes a workload.
type Kind struct {
	Name, About string
	// Weight is its share of the steps, among the workloads of a run.
	Weight int
	// New takes the moment from which the run's times count.
	New func(origin time.Time) Workload
}

// Kinds lists every workload.
var Kinds = []Kind{
	{"append", "lists, checked for dependency cycles", 16, newAppend},
	{"bank", "transfers that keep a total", 5, newBank},
	{"register", "writes, swaps and strict reads, checked by Porcupine", 8, newRegister},
	{"counter", "contended increments, each applied exactly once", 3, newCounter},
	{"lane", "increments in lanes and turns, and updates that write nothing, checked as linearizable", 4, newLane},
	{"set", "elements that must be neither lost nor brought back", 3, newSet},
	{"session", "own writes, monotonic reads, tokens and staleness bounds", 8, newSession},
	{"phantom", "scans that decide an insertion into the range scanned", 3, newPhantom},
	{"expiry", "keys that must last for their TTL or renewal, and then go", 3, newExpiry},
	{"watch", "numbered transactions, watched without a gap or repeat", 3, newWatch},
	{"cacheable", "transfers and audits through nested, shared and scanning cacheable functions", 5, newCacheable},
	{"relaxed", "updates that read under bounds on age, value and drift", 2, newRelaxed},
	{"redis-append", "lists through the Redis protocol, checked as strictly serializable", 5, newRedisAppend},
	{"redis-counter", "INCR and GET through the Redis protocol, checked as linearizable", 3, newRedisCounter},
	{"ballast", "large values that overfill the caches of the fault tiny", 1, newBallast},
}
