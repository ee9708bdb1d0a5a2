package replica

import (
	"slices"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// marksPerHistory is the number of steps in which the horizon trails log time.
const marksPerHistory = 8

// advanceHorizon keeps every snapshot readable for the history limit after it
// was superseded.
func (r *Replica) advanceHorizon() {
	at, history := &r.position, r.config.Settings.History
	for len(at.Marks) > 0 && at.Marks[0].Time.Add(history) < at.Time {
		at.Horizon, at.Marks = at.Marks[0].Version, at.Marks[1:]
	}
	last := cluster.Mark{Version: at.Horizon}
	if len(at.Marks) > 0 {
		last = at.Marks[len(at.Marks)-1]
	}
	if at.Version > last.Version && at.Time >= last.Time.Add(history/marksPerHistory) {
		// Clipped, because published positions share the slice.
		at.Marks = append(slices.Clip(at.Marks), cluster.Mark{Time: at.Time, Version: at.Version})
	}
}

// raiseHorizon gives up the snapshots before a version ahead of their time.
func (r *Replica) raiseHorizon(to kv.Version) {
	at := &r.position
	at.Horizon = max(at.Horizon, min(to, at.Version))
	for len(at.Marks) > 0 && at.Marks[0].Version <= at.Horizon {
		at.Marks = at.Marks[1:]
	}
}

// rewind takes log time back, and forgets what was measured by the time that it had.
func (r *Replica) rewind(to kv.Time) {
	if at := &r.position; to < at.Time {
		at.Time, at.Marks, r.conflicts = to, nil, tally{}
		r.certifier.Reset()
		r.store.Write(r.certifier.Version(), nil)
	}
}

// TimeOf returns the last log time so far at which a snapshot was the newest, or 0 if that
// is not known.
func (r *Replica) TimeOf(snapshot kv.Version) kv.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch at := &r.position; {
	case snapshot == at.Version:
		return at.Time
	case snapshot >= at.Floor && snapshot < at.Version:
		return r.certifier.TimeOf(snapshot + 1)
	}
	return 0
}
