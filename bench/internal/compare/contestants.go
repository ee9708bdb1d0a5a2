package compare

import (
	"context"

	"github.com/ramdur/ramdur/bench/internal/systems"
)

// The systems, each with one of its clients.
const (
	ramdur            = "RAM-DUR"
	ramdurStrict      = "RAM-DUR, Strict"
	ramdurCached      = "RAM-DUR, near cache"
	ramdurGet         = "RAM-DUR, near cache, Get"
	ramdurReadOnly    = "RAM-DUR, READONLY"
	ramdurOneNode     = "RAM-DUR, one node"
	ramdurThreeNodes  = "RAM-DUR, three nodes"
	release           = "release"
	releaseOneNode    = "release, one node"
	releaseThreeNodes = "release, three nodes"
	etcd              = "etcd"
	etcdStrict        = "etcd, linearizable"
	redis             = "Redis"
	redisCached       = "Redis, client-side cache"
	redisGo           = "Redis, go-redis"
	redisMemory       = "Redis, no persistence"
	redisReplicated   = "Redis, replicated"
	bare              = "map server"
)

// contestant is a system, with its variant for each of its clients; "" is the usual one.
type contestant struct {
	start    func(context.Context, systems.Site) (*systems.System, error)
	variants map[string]string
}

var contestants = []contestant{
	{startRAMDUR, map[string]string{
		ramdur: "", ramdurStrict: systems.Linearizable, ramdurCached: systems.Cached, ramdurGet: systems.CachedGet,
		ramdurReadOnly: systems.ReadOnly, ramdurOneNode: systems.OnePort, ramdurThreeNodes: systems.EveryPort,
	}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) {
		return startRAMDUR(ctx, site.Release())
	}, map[string]string{release: "", releaseOneNode: systems.OnePort, releaseThreeNodes: systems.EveryPort}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) { return site.Etcd(ctx) },
		map[string]string{etcd: "", etcdStrict: systems.Linearizable}},
	{startRedis(systems.Synced), map[string]string{redis: "", redisGo: systems.GoRedis, redisCached: systems.Cached}},
	{startRedis(systems.Replicated), map[string]string{redisReplicated: ""}},
	{startRedis(systems.Volatile), map[string]string{redisMemory: ""}},
	{func(ctx context.Context, site systems.Site) (*systems.System, error) { return site.Bare(ctx) },
		map[string]string{bare: ""}},
}

const vnodes = 3

func startRAMDUR(ctx context.Context, site systems.Site) (*systems.System, error) {
	r, err := site.RAMDUR(ctx, vnodes)
	if err != nil {
		return nil, err
	}
	return r.System, nil
}

func startRedis(durability systems.Durability) func(context.Context, systems.Site) (*systems.System, error) {
	return func(ctx context.Context, site systems.Site) (*systems.System, error) {
		return site.Redis(ctx, durability)
	}
}
