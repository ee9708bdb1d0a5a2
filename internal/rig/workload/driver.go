package workload

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/net/wire"
)

const (
	progressPeriod              = 250 * time.Millisecond
	warmingKeys, warmingClients = 64, 8
)

// Driver runs a workload. Every field must be set.
type Driver struct {
	Config
	DB *client.DB
	// Status fetches the nodes' counters.
	Status func(context.Context) (*wire.Status, error)
	// Progress is called several times a second, on the caller's goroutine.
	Progress func(stage, detail string)
}

// Run loads the keys, measures, and removes the keys, also after an error or the
// end of ctx. If only the removal fails, it returns the result with the error.
func (d *Driver) Run(ctx context.Context) (result *Result, err error) {
	if err := d.Check(); err != nil {
		return nil, err
	}
	data := NewDataset(&d.Config)
	loaded, err := d.load(ctx, data)
	if err == nil {
		result, err = d.measure(ctx, data)
	}
	if loaded > 0 {
		if _, failure := d.remove(context.WithoutCancel(ctx), data.span(0, loaded-1)); failure != nil {
			err = errors.Join(err, fmt.Errorf("cannot clean up (%s), so %w", failure.Error(), ErrLeftovers))
		}
	}
	return result, err
}

func (d *Driver) measure(ctx context.Context, data *Dataset) (*Result, error) {
	store := Library{DB: d.DB}
	if d.Strict {
		store.Options = []client.TxOption{client.Strict()}
	}
	clients := slices.Repeat([]Store{store}, d.Clients)

	// Two keys at a time would take far longer to fill the caches.
	crowd := Gather(ctx, data, Mix{ReadKeys: warmingKeys, Together: true, Seed: d.Seed}, clients[:min(len(clients), warmingClients)])
	d.watch(crowd, "filling the caches", d.Warmup/2)
	if _, err := crowd.Stop(); err != nil {
		return nil, err
	}

	crowd = Gather(ctx, data, Mix{UpdateShare: d.UpdateShare, ReadKeys: 2, Seed: d.Seed}, clients)
	d.watch(crowd, "warming up", d.Warmup/2)
	before, statusErr := d.Status(ctx)
	if crowd.Measure(); statusErr == nil {
		d.watch(crowd, "measuring", d.Duration)
	}
	result, err := crowd.Stop()
	if err = cmp.Or(err, statusErr); err != nil {
		return nil, err
	}
	after, err := d.Status(ctx)
	if err != nil {
		return nil, err
	}
	result.Nodes = CountersBetween(before, after)
	return result, nil
}

// watch reports progress for a period, or until the crowd fails.
func (d *Driver) watch(crowd *Crowd, stage string, period time.Duration) {
	began, before := time.Now(), crowd.Finished()
	for elapsed := time.Duration(0); elapsed < period && crowd.Wait(min(progressPeriod, period-elapsed)); {
		elapsed = time.Since(began)
		d.Progress(stage, fmt.Sprintf("%.1fs of %v, %.0f txn/s", elapsed.Seconds(), period, float64(crowd.Finished()-before)/elapsed.Seconds()))
	}
}
