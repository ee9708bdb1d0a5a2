package testbed

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/rig/proc"
)

const watchPeriod = 250 * time.Millisecond

// Crashed is closed when a node has died on its own.
func (b *Bed) Crashed() <-chan struct{} { return b.crashed }

// watch looks for deaths and evictions until ctx ends.
func (b *Bed) watch(ctx context.Context) {
	var before map[string]wire.NodeStatus
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(watchPeriod):
		}
		for _, name := range b.Names() {
			b.noticeDeath(name)
		}
		now := b.Statuses(b.Names(cluster.RoleVnode, cluster.RoleCache)...)
		b.mu.Lock()
		for name, status := range now {
			b.evictions += evicted(before[name], status)
		}
		b.mu.Unlock()
		before = now
	}
}

// evicted returns how many cached keys a vnode must have evicted between two of
// its statuses. It has no counter for that, but a cache shrinks for no other reason
// while the node stays full and its partitions stay the same.
func evicted(before, now wire.NodeStatus) int {
	full := min(before.MemoryBytes, now.MemoryBytes) > now.MaxMemoryBytes*2/5
	steady := before.State == now.State && before.Partitions == now.Partitions && before.Whole == now.Whole && before.Reads <= now.Reads
	if !full || !steady || now.CachedKeys >= before.CachedKeys {
		return 0
	}
	return int(before.CachedKeys - now.CachedKeys)
}

// noticeDeath reports whether the node's process has ended on its own.
func (b *Bed) noticeDeath(name string) bool {
	p := b.cluster.Process(name)
	if p == nil || !exited(p) || b.cluster.Process(name) != p {
		return false
	}
	b.mu.Lock()
	known := b.dead[p]
	b.dead[p] = true
	b.mu.Unlock()
	if err := p.Wait(); !known && err == nil {
		b.died(name, errors.New("exit status 0"))
	} else if !known {
		b.died(name, err)
	}
	return true
}

func exited(p *proc.Process) bool {
	select {
	case <-p.Exited():
		return true
	default:
		return false
	}
}

func (b *Bed) died(name string, how error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	words := b.lastWords(name)
	if last := words[strings.LastIndex(words, "\n")+1:]; b.retiring[name] && strings.Contains(last, "has been removed") {
		return
	}
	if b.check.Counts["node-died"] == 0 {
		close(b.crashed)
	}
	b.check.Anomaly("node-died", time.Since(b.cfg.Origin), "%s ended on its own: %v\n%s", name, how, words)
}

// lastWords returns the start of a panic in the node's log, or else the log's end.
func (b *Bed) lastWords(name string) string {
	const keep = 16
	var lines []string
	panicked := false
	if err := b.scanLog(name, func(line []byte) {
		if !panicked && slices.ContainsFunc([]string{"panic:", "fatal error:", "WARNING: DATA RACE"}, func(mark string) bool {
			return bytes.HasPrefix(line, []byte(mark))
		}) {
			panicked, lines = true, nil
		}
		if !panicked && len(lines) == keep/2 {
			lines = lines[1:]
		}
		if len(lines) < keep {
			lines = append(lines, string(line))
		}
	}); err != nil {
		return err.Error()
	}
	return strings.Join(lines, "\n")
}

func (b *Bed) scanLog(name string, use func(line []byte)) error {
	file, err := os.Open(b.cluster.LogPath(name))
	if err != nil {
		return err
	}
	lines := bufio.NewScanner(file)
	lines.Buffer(nil, 16*units.MiB)
	for lines.Scan() {
		use(lines.Bytes())
	}
	return errors.Join(lines.Err(), file.Close())
}

// Count is how often something happened.
type Count struct {
	What string
	N    int
	// Scarcity marks what happens only for lack of memory or of retained log.
	Scarcity bool
}

// loggedEvents are recognised by the start of their message.
var loggedEvents = []struct {
	message string
	Count
}{
	{"core started", Count{What: "starts of a core"}},
	{"vnode started", Count{What: "starts of a vnode"}},
	{"new leader", Count{What: "times that a core saw a new leader"}},
	{"moving partitions", Count{What: "moves of partitions"}},
	{"partitions loaded", Count{What: "loads of partitions"}},
	{"state transfer installed", Count{What: "state transfers to a core", Scarcity: true}},
	{"fell behind the retained log", Count{What: "times that a vnode fell behind the retained log", Scarcity: true}},
	{"owned partitions do not fit", Count{What: "times that a vnode gave up partitions for lack of memory", Scarcity: true}},
}

// Events counts what the nodes have gone through so far, from their logs and
// statuses. The order is always the same.
func (b *Bed) Events() ([]Count, error) {
	b.mu.Lock()
	names, evictions := slices.Clone(b.names), b.evictions
	b.mu.Unlock()
	counts := make([]Count, len(loggedEvents))
	for i, event := range loggedEvents {
		counts[i] = event.Count
	}
	var err error
	for _, name := range names {
		err = errors.Join(err, b.scanLog(name, func(line []byte) {
			_, message, _ := bytes.Cut(line, []byte(` msg="`))
			for i, event := range loggedEvents {
				if bytes.HasPrefix(message, []byte(event.message)) {
					counts[i].N++
				}
			}
		}))
	}
	return append(counts, Count{What: "keys evicted from a full cache, at least", N: evictions, Scarcity: true}), err
}
