package harness

import (
	"cmp"
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/proc"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

const (
	// A writer waits long enough to send a commit again after a node has given
	// up on it. A reader soon tries something else.
	writerTimeout = 5 * time.Second
	readerTimeout = 300 * time.Millisecond
	// readerPause keeps reads from memory, which are fast, from crowding out the rest.
	readerPause = 2 * time.Millisecond
	dialTimeout = time.Second
)

// reach says which nodes a client uses.
type reach uint8

const (
	discovering reach = iota // those that the library chooses
	pinned                   // one node
	roaming                  // any node, whatever its role
)

// A seat is the place of one client, which sessions take one after the other.
type seat struct {
	reach  reach
	reader bool
	// place says which node a pinned client uses.
	place int
	rand  *rand.Rand

	client  *workload.Client
	seeds   []string
	expires time.Time
}

// pool is the run's clients.
type pool struct {
	run       *run
	seats     []*seat
	steps     []workload.Workload // each as often as its weight
	processes atomic.Int64
}

// newPool seats the clients in fours: one that discovers, a writer and a reader
// pinned to the same node, and one that roams.
func newPool(r *run) *pool {
	p := &pool{run: r}
	for i := range r.Clients {
		p.seats = append(p.seats, &seat{
			reach: [...]reach{discovering, pinned, pinned, roaming}[i%4], reader: i%4 == 2 || i%8 == 7, place: i / 4,
			rand: rand.New(rand.NewPCG(r.Seed, uint64(1+i))),
		})
	}
	for i, kind := range r.workloads {
		p.steps = append(p.steps, slices.Repeat(r.loads[i:i+1], kind.Weight)...)
	}
	return p
}

func (p *pool) dial(ctx context.Context, addrs []string, direct bool, r *rand.Rand) (*workload.Client, error) {
	var opts []client.Option
	if direct {
		opts = append(opts, client.WithDirect())
	}
	// Half the sessions have a near cache: a roomy one, one that evicts, or one of some keys.
	switch r.IntN(6) {
	case 0:
		opts = append(opts, client.WithNearCache(8*units.MiB))
	case 1:
		opts = append(opts, client.WithNearCache(64*units.KiB))
	case 2:
		opts = append(opts, client.WithNearCache(units.MiB, "append/1", "bank/", "cacheable/1", "cacheable/2", "session/", "relaxed/"))
	}
	db, err := client.Dial(ctx, addrs, opts...)
	if err != nil {
		return nil, err
	}
	return &workload.Client{DB: db, Process: int(p.processes.Add(1)), Rand: r, Meter: p.run.meter, RedisAddrs: p.run.bed.RedisAddrs}, nil
}

// withClient lends use a session of its own.
func (p *pool) withClient(ctx context.Context, addrs []string, direct bool, use func(*workload.Client) error) error {
	var c *workload.Client
	if err := workload.Insist(ctx, func() (err error) {
		c, err = p.dial(ctx, addrs, direct, rand.New(rand.NewPCG(p.run.Seed, 0)))
		return err
	}); err != nil {
		return err
	}
	defer c.Close()
	return use(c)
}

// work runs the workloads until ctx ends.
func (p *pool) work(ctx context.Context) {
	began := time.Now()
	var working sync.WaitGroup
	for _, s := range p.seats {
		working.Go(func() {
			for ctx.Err() == nil {
				allowed := float64(p.run.MaxTxns) * min(1, float64(time.Since(began))/float64(p.run.Duration))
				if float64(p.run.meter.Total()) >= allowed || !p.renew(ctx, s) {
					workload.Sleep(ctx, time.Duration(s.rand.Int64N(int64(20*time.Millisecond))))
					continue
				}
				p.step(ctx, s)
			}
		})
	}
	working.Wait()
}

func (p *pool) step(ctx context.Context, s *seat) {
	timeout := writerTimeout
	switch {
	case s.reader:
		timeout = readerTimeout
		workload.Sleep(ctx, readerPause)
	case s.rand.IntN(100) == 0: // a deadline that may pass at any stage
		timeout = time.Duration(s.rand.Int64N(int64(10 * time.Millisecond)))
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	p.steps[s.rand.IntN(len(p.steps))].Step(ctx, s.client)
}

// renew gives the seat a new session if its own is old or its nodes have left,
// and reports whether it has any. An old one serves while no new one can be had.
func (p *pool) renew(ctx context.Context, s *seat) bool {
	if time.Now().Before(s.expires) && (s.client == nil || s.reach != pinned || p.reachable(s)) {
		return s.client != nil
	}
	seeds := p.run.bed.Addrs()
	if s.reach == pinned {
		nodes := byTurnsOfRole(p.run.bed.Nodes())
		seeds = []string{nodes[s.place%len(nodes)].Addr}
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	c, err := p.dial(ctx, seeds, s.reach != discovering, s.rand)
	if err != nil {
		s.expires = time.Now().Add(dialTimeout)
		if s.client != nil && !p.reachable(s) {
			s.leave()
		}
		return s.client != nil
	}
	s.leave()
	c.Reader = s.reader
	s.client, s.seeds = c, seeds
	s.expires = time.Now().Add(5*time.Second + time.Duration(s.rand.Int64N(int64(40*time.Second))))
	return true
}

// byTurnsOfRole orders nodes so that even a few pinned clients cover every role.
func byTurnsOfRole(nodes []proc.Spec) []proc.Spec {
	turns := map[string]int{}
	for i, node := range nodes {
		for _, older := range nodes[:i] {
			if older.Role == node.Role {
				turns[node.Name]++
			}
		}
	}
	slices.SortFunc(nodes, func(a, b proc.Spec) int {
		return cmp.Or(cmp.Compare(turns[a.Name], turns[b.Name]), cmp.Compare(a.Role, b.Role))
	})
	return nodes
}

// reachable reports whether any node that the session was given is still in the cluster.
func (p *pool) reachable(s *seat) bool {
	return slices.ContainsFunc(p.run.bed.Addrs(), func(addr string) bool { return slices.Contains(s.seeds, addr) })
}

// survivors returns the sessions that ought to work once the cluster does.
func (p *pool) survivors() (clients []*workload.Client) {
	for _, s := range p.seats {
		if s.client != nil && p.reachable(s) {
			clients = append(clients, s.client)
		}
	}
	return clients
}

func (s *seat) leave() {
	if s.client != nil {
		s.client.Close()
		s.client = nil
	}
}

func (p *pool) close() {
	for _, s := range p.seats {
		s.leave()
	}
}
