package workload

import (
	"context"
	"errors"
	"fmt"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
)

// One transaction loads or removes about this much.
const (
	batchBytes = units.MiB
	batchKeys  = 5000
)

var (
	// ErrOccupied is matched by the refusal to run where there are other keys.
	ErrOccupied = errors.New("other keys are in the way")
	// ErrLeftovers is matched by the errors that call for Clean.
	ErrLeftovers = errors.New("a benchmark's keys are in the store")
)

// checkVacant fails if there is a key in the range. In an update, so does the
// commit if one appears.
func (d *Driver) checkVacant(tx *client.Tx, keys client.Range) error {
	for row, err := range tx.Scan(keys, client.Limit(1)) {
		switch {
		case err != nil:
			return err
		case marked(row.Key[len(d.Prefix):], row.Value):
			return fmt.Errorf("%w, from a run that is going on or was killed", ErrLeftovers)
		case d.Prefix == "":
			return fmt.Errorf("%w: the store is not empty, but holds %.64q", ErrOccupied, row.Key)
		default:
			return fmt.Errorf("%w: %.64q starts with the prefix", ErrOccupied, row.Key)
		}
	}
	return nil
}

// load writes the keys, and returns how many of the first may have been written.
// It stops between commits when ctx ends, so that none lands after the removal.
func (d *Driver) load(ctx context.Context, data *Dataset) (loaded int, err error) {
	err = d.DB.View(ctx, func(tx *client.Tx) error { return d.checkVacant(tx, client.Prefix(d.Prefix)) }, client.Strict())
	perBatch := min(max(batchBytes/(len(d.Prefix)+nameBytes+d.ValueBytes), 1), batchKeys)
	var value []byte
	for err == nil && loaded < d.Keys {
		d.Progress("loading", fmt.Sprintf("%d of %d keys", loaded, d.Keys))
		end := min(loaded+perBatch, d.Keys)
		err = d.DB.Update(context.WithoutCancel(ctx), func(tx *client.Tx) error {
			err := d.checkVacant(tx, data.span(loaded, end-1))
			for i := loaded; err == nil && i < end; i++ {
				value = data.AppendValue(value[:0], i, 0)
				err = tx.Put(data.Key(i), value)
			}
			return err
		})
		if err == nil || errors.Is(err, client.ErrOutcomeUnknown) {
			loaded = end
		}
		if err == nil {
			err = ctx.Err()
		}
	}
	return loaded, err
}

// Clean removes the keys that any run has left under the prefix, and no others.
func (d *Driver) Clean(ctx context.Context) (removed int, err error) {
	return d.remove(ctx, client.Prefix(d.Prefix))
}

func (d *Driver) remove(ctx context.Context, keys client.Range) (removed int, err error) {
	for more := true; more; {
		d.Progress("cleaning up", fmt.Sprintf("%d keys removed", removed))
		var batch int
		var last string
		err := d.DB.Update(ctx, func(tx *client.Tx) error {
			batch, more = 0, false
			rows, size := 0, 0
			for row, err := range tx.Scan(keys) {
				if err == nil && marked(row.Key[len(d.Prefix):], row.Value) {
					batch, err = batch+1, tx.Delete(row.Key)
				}
				rows, size, last = rows+1, size+len(row.Key)+len(row.Value), row.Key
				if more = rows == batchKeys || size >= 8*batchBytes; more || err != nil {
					return err
				}
			}
			return nil
		}, client.Strict())
		if err != nil {
			return removed, err
		}
		removed, keys.Start = removed+batch, client.Key(last).End
	}
	return removed, nil
}
