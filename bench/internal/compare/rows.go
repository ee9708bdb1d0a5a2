package compare

import (
	"math"
	"math/rand/v2"
	"sort"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

const (
	clients = 96
	// cachedKeys are the keys that the row of client-side caches reads.
	cachedKeys = 10_000
	// An election takes a random time, so each round has several.
	killsPerRound   = 3
	failoverWriters = 8
)

// row is one workload, and the systems that run it.
type row struct {
	name  string
	trial trial
	// quick are the systems that the main targets need, and rest the others.
	quick, rest []string
}

// rows returns the rows in the order in which a system runs them.
func rows(keys int) []row {
	mix, updates := workload.Mix{UpdateShare: 0.1, ReadKeys: 2}, workload.Mix{UpdateShare: 1}
	zipfian := zipfian(keys)
	few := func(_ int, random *rand.Rand) int { return random.IntN(min(keys, cachedKeys)) }
	cached := workload.Mix{ReadKeys: 2, Pick: few, NoSession: true}

	all, ours, ports := []string{ramdur, release, etcd, redis}, []string{ramdur, release}, []string{ramdur, redis}
	caches := []string{ramdur, ramdurCached, ramdurGet, redis, redisCached}
	return []row{
		{"cold", cold{clients, mix}, ours, []string{etcd, redis, redisReplicated}},
		{"mix", steady{clients, mix}, []string{ramdur, release, etcd, redis, redisReplicated}, []string{redisMemory, redisGo, bare}},
		{"readonly", steady{clients, workload.Mix{ReadKeys: 2}}, []string{ramdur, release, redis}, []string{etcd, bare}},
		{"update", steady{clients, updates}, []string{ramdur, release, etcd}, []string{redis, redisReplicated}},
		{"single", steady{1, updates}, []string{ramdur, release, etcd}, []string{redis, redisReplicated}},
		{"counter", counter{clients}, []string{ramdur, release, redis}, []string{redisReplicated}},
		{"getmany", steady{clients, workload.Mix{ReadKeys: 10, Together: true}}, nil, []string{ramdur, release, redis}},
		{"strict", steady{clients, mix}, nil, []string{ramdurStrict, etcdStrict}},
		{"ycsb-a", steady{clients, workload.Mix{UpdateShare: 0.5, Blind: true, ReadKeys: 1, Pick: zipfian}}, nil, all},
		{"ycsb-b", steady{clients, workload.Mix{UpdateShare: 0.05, Blind: true, ReadKeys: 1, Pick: zipfian}}, nil, all},
		{"ycsb-c", steady{clients, workload.Mix{ReadKeys: 1, Pick: zipfian}}, nil, all},
		{"ycsb-f", steady{clients, workload.Mix{UpdateShare: 0.5, ReadKeys: 1, Pick: zipfian}}, nil, all},
		{"port-set", command{"SET", 1}, ports, []string{release}},
		{"port-incr", command{"INCR", 1}, ports, []string{release}},
		{"port-get", command{"GET", 1}, ports, []string{ramdurReadOnly, release}},
		{"port-set-16", command{"SET", 16}, nil, []string{ramdur, redis, release}},
		{"port-incr-16", command{"INCR", 16}, nil, []string{ramdur, redis, release}},
		{"port-get-16", command{"GET", 16}, nil, []string{ramdur, redis, ramdurReadOnly, release}},
		{"port-counter", counter{clients}, []string{ramdurOneNode, ramdurThreeNodes}, []string{releaseOneNode, releaseThreeNodes}},
		{"pause", failover{failoverWriters, updates}, ours, nil},
		// Last, because a cache goes on hearing of writes.
		{"cached", steady{clients, cached}, nil, caches},
		{"cached-single", steady{1, cached}, nil, caches},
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
