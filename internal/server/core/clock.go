package core

import (
	"context"
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/server/replica"
	"github.com/ramdur/ramdur/internal/sys/steady"
)

const (
	// rewindAfter is how far log time must be ahead of most clocks to be taken back. Less
	// than that is made up by running slowly.
	rewindAfter = 2 * time.Second
	warnPeriod  = time.Minute
)

// earliestTime is before this release was made. A clock that says less has not been set.
var earliestTime = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// now returns this core's clock, held within what most voters' clocks say. Log time comes
// from it, so one wrong clock neither expires keys early nor cuts the history short, even
// on the leader.
func (v *vitals) now() time.Time {
	v.mu.Lock()
	defer v.mu.Unlock()
	return agreedTime(v.core.clock.Now(), time.Now(), v.readings)
}

// behind counts the clocks, this core's among them, that are surely before a time.
func (v *vitals) behind(t time.Time) (clocks int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.core.clock.Now().Before(t) {
		clocks++
	}
	for _, r := range v.readings {
		if r.fresh() && r.wall.Add(time.Since(r.asked)).Before(t) {
			clocks++
		}
	}
	return clocks
}

// mendTime returns the chore that warns of wrong clocks, and has the leader take log time
// back once a clock that was ahead has been corrected.
func (m *member) mendTime() func(context.Context) error {
	began := time.Now()
	var warned, rewound time.Time
	warn := func(message string, by time.Duration) {
		if time.Since(warned) > warnPeriod {
			warned = time.Now()
			m.log.Warn(message, "by", by.Round(time.Millisecond))
		}
	}
	return func(context.Context) error {
		applied, members, now := m.replica.Applied(), m.members(), m.vitals.now()
		logTime := time.Unix(0, int64(applied.Time))
		if off := m.clock.Now().Sub(now); off.Abs() > kv.ClockSlack {
			warn("this core's clock differs from the other cores', which are used instead", off)
		}
		switch ahead := logTime.Sub(now); {
		case ahead < rewindAfter || !m.node.IsLeader() || 2*m.vitals.behind(logTime.Add(-rewindAfter)) <= len(members.Voters()):
		case applied.Format() < cluster.Format2:
			warn("log time is ahead of the clocks; it can be taken back after `durclient upgrade finish`", ahead)
		case now.Before(earliestTime):
			warn("log time is ahead of the clocks, which have not been set", ahead)
		case time.Since(began) > steady.Patience && time.Since(rewound) > time.Second:
			rewound = time.Now()
			m.log.Warn("log time is ahead of the clocks; taking it back", "by", ahead.Round(time.Millisecond))
			m.node.Rewind(replica.RewindPayload())
		}
		return nil
	}
}

// agreedTime returns own, unless most of the clocks are surely before it or most
// are surely after it; then it returns a time that most have surely reached.
// now is the monotonic time at which own was read.
func agreedTime(own, now time.Time, others map[cluster.CoreID]reading) time.Time {
	var lows, highs [cluster.MaxCores + 1]int64
	earliest, latest := append(lows[:0], own.UnixNano()), append(highs[:0], own.UnixNano())
	for _, r := range others {
		earliest = append(earliest, r.wall.Add(now.Sub(r.answered)).UnixNano())
		latest = append(latest, r.wall.Add(now.Sub(r.asked)).UnixNano())
	}
	slices.Sort(earliest)
	slices.Sort(latest)
	// With an even number of clocks the earlier half prevails: late is safer.
	middle := (len(earliest) - 1) / 2
	if own.UnixNano() < earliest[middle] || own.UnixNano() > latest[middle] {
		return time.Unix(0, earliest[middle])
	}
	return own
}
