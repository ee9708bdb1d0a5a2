package nemesis

import (
	"errors"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// jumpClocks moves some clocks once, or to and fro, and puts them right again.
func jumpClocks(in *injection) error {
	if !in.clocks.TryLock() {
		return errNoTarget
	}
	defer in.clocks.Unlock()
	cores := in.Bed.Names(cluster.RoleCore)
	if in.rand.IntN(2) == 0 {
		cores = []string{in.leaderOr(cores)}
	}
	offset := pick(in.rand, []time.Duration{300 * time.Millisecond, 4 * time.Second, time.Minute, 24 * time.Hour})
	if in.rand.IntN(2) == 0 {
		offset = -offset
	} else {
		// Log time never goes back, so only a jump past the last one moves it.
		offset += in.ahead
		in.ahead = offset
	}
	readings := func() (total int, err error) {
		for _, name := range cores {
			n, failure := in.Bed.ClockReadings(name)
			total, err = total+n, errors.Join(err, failure)
		}
		return total, err
	}
	move := func(offset time.Duration) error {
		return each(cores, func(name string) error { return in.Bed.MoveClock(name, offset) })
	}

	before, err := readings()
	jumps := pick(in.rand, []int{1, 1, 4})
	in.describe("%s by %v, %d times", list(cores), offset, jumps)
	for range jumps {
		share := in.hold / time.Duration(jumps)
		err = errors.Join(err, move(offset))
		workload.Sleep(in.ctx, share*3/4)
		err = errors.Join(err, move(0))
		workload.Sleep(in.ctx, share/4)
	}
	after, failure := readings()
	in.measured(after-before, "%d jumps were read")
	return errors.Join(err, failure)
}
