package core

import (
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Or one full disk would stop all writes just after a start, or just after a core has joined.
func TestAVoterThatHasNotAnsweredYetIsNotTakenForDown(t *testing.T) {
	now, longAgo := time.Now().Add(time.Hour), time.Now().Add(-vitalsLife)
	v := &vitals{readings: map[cluster.CoreID]reading{
		1: {asked: now, answered: now},
		2: {asked: now, answered: now, room: wire.RoomShort},
		3: {asked: longAgo, answered: longAgo},
	}, noticed: map[cluster.CoreID]time.Time{4: longAgo}}
	roomy, short, unheard := v.rooms([]cluster.Core{{ID: 1}, {ID: 2}, {ID: 3}, {ID: 4}, {ID: 5}})
	if roomy != 1 || short != 1 || unheard != 1 || v.noticed[5].IsZero() {
		t.Errorf("%d have room, %d are short and %d unheard; the new one was noticed at %v", roomy, short, unheard, v.noticed[5])
	}
	if len(v.readings) != 3 { // each counts as a clock
		t.Errorf("the readings are %v", v.readings)
	}
}
