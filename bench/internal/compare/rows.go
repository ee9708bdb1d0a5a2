package compare

import (
	"context"
	"math"
	"math/rand/v2"
	"sort"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// The systems, each with one of its clients.
const (
	ramdur       = "RAM-DUR"
	ramdurStrict = "RAM-DUR, Strict"
	ramdurCached = "RAM-DUR, near cache"
	ramdurGet    = "RAM-DUR, near cache, Get"
	release      = "release"
	etcd         = "etcd"
	etcdStrict   = "etcd, linearizable"
	redis        = "Redis"
	redisCached  = "Redis, client-side cache"
	redisGo      = "Redis, go-redis"
	redisMemory  = "Redis, no persistence"
	bare         = "map server"
)

// contestant is a system, with its variant for each of its clients; "" is the usual one.
type contestant struct {
	start    func(context.Context, systems.Site) (*systems.System, error)
	variants map[string]string
}

var contestants = []contestant{
	{func(ctx context.Context, site systems.Site) (*systems.System, error) {
		r, err := site.RAMDUR(ctx, 3)
		if err != nil {
			return nil, err
		}
		return r.System, nil
	}, map[string]string{ramdur: "", ramdurStrict: systems.Linearizable, ramdurCached: systems.Cached, ramdurGet: systems.CachedGet}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) {
		r, err := site.Release().RAMDUR(ctx, 3)
		if err != nil {
			return nil, err
		}
		return r.System, nil
	}, map[string]string{release: ""}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) { return site.Etcd(ctx) },
		map[string]string{etcd: "", etcdStrict: systems.Linearizable}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) { return site.Redis(ctx, true) },
		map[string]string{redis: "", redisGo: systems.GoRedis, redisCached: systems.Cached}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) { return site.Redis(ctx, false) },
		map[string]string{redisMemory: ""}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) { return site.Bare(ctx) },
		map[string]string{bare: ""}},
}

const (
	clients = 96
	// cachedKeys are the keys that the row of client-side caches reads.
	cachedKeys = 10_000
)

// row is one workload, and the systems that run it.
type row struct {
	name    string
	clients int
	mix     workload.Mix
	// quick are the systems that a target needs, and rest the others.
	quick, rest []string
}

func rows(keys int) []row {
	zipfian, all := zipfian(keys), []string{ramdur, release, etcd, redis}
	few := func(_ int, random *rand.Rand) int { return random.IntN(min(keys, cachedKeys)) }
	cached, caches := workload.Mix{ReadKeys: 2, Pick: few, NoSession: true}, []string{ramdur, ramdurCached, ramdurGet, redis, redisCached}
	return []row{
		{"mix", clients, workload.Mix{UpdateShare: 0.1, ReadKeys: 2}, all, []string{redisMemory, redisGo, bare}},
		{"readonly", clients, workload.Mix{ReadKeys: 2}, []string{ramdur, release, redis}, []string{etcd, bare}},
		{"update", clients, workload.Mix{UpdateShare: 1}, []string{ramdur, release, etcd}, []string{redis}},
		{"single", 1, workload.Mix{UpdateShare: 1}, []string{ramdur, release, etcd}, []string{redis}},
		{"getmany", clients, workload.Mix{ReadKeys: 10, Together: true}, nil, []string{ramdur, release, redis}},
		{"strict", clients, workload.Mix{UpdateShare: 0.1, ReadKeys: 2}, nil, []string{ramdurStrict, etcdStrict}},
		{"ycsb-a", clients, workload.Mix{UpdateShare: 0.5, Blind: true, ReadKeys: 1, Pick: zipfian}, nil, all},
		{"ycsb-b", clients, workload.Mix{UpdateShare: 0.05, Blind: true, ReadKeys: 1, Pick: zipfian}, nil, all},
		{"ycsb-c", clients, workload.Mix{ReadKeys: 1, Pick: zipfian}, nil, all},
		{"ycsb-f", clients, workload.Mix{UpdateShare: 0.5, ReadKeys: 1, Pick: zipfian}, nil, all},
		// Last, because a cache goes on hearing of writes.
		{"cached", clients, cached, nil, caches},
		{"cached-single", 1, cached, nil, caches},
	}
}

// zipfian chooses keys with YCSB's exponent of 0.99, which is below what the standard
// library's generator takes. The popular ones are scattered.
func zipfian(keys int) func(int, *rand.Rand) int {
	cumulative, sum := make([]float64, keys), 0.0
	for rank := range cumulative {
		sum += math.Pow(float64(rank+1), -0.99)
		cumulative[rank] = sum
	}
	scattered := rand.New(rand.NewPCG(0, 0)).Perm(keys)
	return func(_ int, random *rand.Rand) int {
		return scattered[sort.SearchFloat64s(cumulative, random.Float64()*sum)]
	}
}
