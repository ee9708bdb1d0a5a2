package core

import (
	"context"
	"time"
)

const upkeepPeriod = 100 * time.Millisecond

// keepTime returns the chore that moves log time on while nothing is written,
// for as long as there is history left to expire. After that an idle cluster
// writes nothing.
func (m *member) keepTime() func(context.Context) error {
	var lastIndex uint64
	var lastEntryAt time.Time
	return func(context.Context) error {
		applied := m.replica.Applied()
		if applied.Index != lastIndex {
			lastIndex, lastEntryAt = applied.Index, time.Now()
		} else if min(applied.Floor, applied.Horizon) < applied.Version && time.Since(lastEntryAt) > applied.Config.Settings.History/16 {
			lastEntryAt = time.Now()
			m.node.Stamp()
		}
		return nil
	}
}
