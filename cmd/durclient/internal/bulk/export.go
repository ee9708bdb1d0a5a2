package bulk

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

const flushBytes = 64 * units.KiB

// ExportOptions configures an export.
type ExportOptions struct {
	// Format is CSV unless set.
	Format Format
	// Spreadsheet writes CSV in which no cell is a formula, a number or a date.
	Spreadsheet bool
	// Source is the snapshot and its range. Export sets its Visit.
	Source admin.BackupOptions
	// Progress, if set, is called often with the number of rows written.
	Progress func(rows int64)
}

// Check finds contradictions in the options.
func (o *ExportOptions) Check() error {
	if o.Spreadsheet && o.Format == JSONL {
		return errors.New("--spreadsheet applies to CSV, not to JSON Lines")
	}
	return nil
}

// Export writes the rows of one snapshot to out, in key order, however long that
// takes. After an error, out has only some of the rows.
func Export(ctx context.Context, from admin.Cluster, out io.Writer, opts ExportOptions) (admin.BackupSummary, error) {
	if err := opts.Check(); err != nil {
		return admin.BackupSummary{}, err
	}
	e := encoder{format: opts.Format, spreadsheet: opts.Spreadsheet}
	pending, rows := e.header(), int64(0)
	flush := func() error {
		if err := ctx.Err(); err != nil { // rows that have arrived can take long to write
			return err
		}
		_, err := out.Write(pending)
		if pending = pending[:0]; err == nil && opts.Progress != nil {
			opts.Progress(rows)
		}
		return err
	}
	opts.Source.Visit = func(stored *kv.Row) error {
		r := row{key: stored.Key, value: stored.Value}
		if stored.Deadline != 0 {
			r.deadline = time.Unix(0, int64(stored.Deadline))
		}
		if pending, rows = e.appendRow(pending, &r), rows+1; len(pending) < flushBytes {
			return nil
		}
		return flush()
	}
	summary, err := from.Backup(ctx, io.Discard, opts.Source)
	if err != nil {
		return summary, err
	}
	return summary, flush()
}
