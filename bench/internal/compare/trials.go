package compare

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/rig/workload"
)

// trial is a way to take one measurement, through a variant of a system's client.
type trial interface {
	measure(ctx context.Context, t *turn, variant string) (sample, error)
}

// steady runs transactions on a system that has warm caches and has rested.
type steady struct {
	clients int
	mix     workload.Mix
}

func (s steady) measure(ctx context.Context, t *turn, variant string) (_ sample, err error) {
	if err := t.warm(ctx); err != nil {
		return sample{}, err
	}
	store := t.Store
	if variant != "" {
		store, err = t.Variants[variant]()
	}
	if err = errors.Join(err, t.Rest()); err != nil {
		return sample{}, err
	}
	return t.watch(s.gather(ctx, t, store), t.cfg.Warmup, t.cfg.Duration)
}

func (s steady) gather(ctx context.Context, t *turn, store workload.Store) *workload.Crowd {
	s.mix.Seed, s.mix.NoSession = t.seed, s.mix.NoSession || t.NoSession
	return workload.Gather(ctx, t.data, s.mix, slices.Repeat([]workload.Store{store}, s.clients))
}

// cold runs transactions from the moment that the load ends, so it must be a turn's first.
type cold steady

const coldTime = 6 * time.Second

func (c cold) measure(ctx context.Context, t *turn, _ string) (sample, error) {
	if err := t.load(ctx); err != nil {
		return sample{}, err
	}
	return t.watch(steady(c).gather(ctx, t, t.Store), 0, min(coldTime, 2*t.cfg.Duration))
}

// counter has every client increment one key, and checks the total.
type counter struct{ clients int }

func (c counter) measure(ctx context.Context, t *turn, variant string) (sample, error) {
	connections, err := t.Counters[variant]()
	if err = errors.Join(err, t.Rest()); err != nil {
		return sample{}, err
	}
	tally := workload.Count(ctx, "counter/"+variant, slices.Repeat(connections, c.clients)[:c.clients])
	measured, err := t.watch(tally.Crowd, t.cfg.Warmup, t.cfg.Duration)
	if err != nil {
		return sample{}, err
	}
	return measured, tally.Check(ctx)
}

// failover kills the leader under writers, and then restarts it. The pause is the
// slowest update: the crowd's Stop waits for those that the kill holds up.
type failover steady

// aroundKill is how long the writers are watched before the kill, and at least after it.
const aroundKill = 300 * time.Millisecond

func (f failover) measure(ctx context.Context, t *turn, _ string) (sample, error) {
	if err := errors.Join(t.load(ctx), t.Rest()); err != nil {
		return sample{}, err
	}
	crowd := steady(f).gather(ctx, t, t.Store)
	crowd.Wait(aroundKill)
	crowd.Measure()
	restart, killErr := t.KillLeader(ctx)
	crowd.Wait(aroundKill)
	result, err := crowd.Stop()
	if err = errors.Join(killErr, err); err != nil {
		return sample{}, err
	}
	return sample{Result: result}, restart()
}
