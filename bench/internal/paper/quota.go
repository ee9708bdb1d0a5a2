package paper

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"
)

// quotaPeriod is short, so that a throttled node is not away for long.
const quotaPeriod = 20 * time.Millisecond

// quotas gives processes that this run has started a control group each.
type quotas struct {
	share  float64 // of one CPU
	groups []string
}

// limit needs root, and control groups of either version.
func (q *quotas) limit(pid int) error {
	period, quota := quotaPeriod.Microseconds(), int(q.share*float64(quotaPeriod.Microseconds()))
	root, settings := "/sys/fs/cgroup", [][2]string{{"cpu.max", fmt.Sprint(quota, " ", period)}}
	if _, err := os.Stat("/sys/fs/cgroup/cpu/cpu.cfs_quota_us"); err == nil {
		root, settings = "/sys/fs/cgroup/cpu", [][2]string{{"cpu.cfs_period_us", fmt.Sprint(period)}, {"cpu.cfs_quota_us", fmt.Sprint(quota)}}
	}
	group := filepath.Join(root, fmt.Sprint("ramdur-bench-", pid))
	if err := os.Mkdir(group, 0o755); err != nil {
		return err
	}
	q.groups = append(q.groups, group)
	for _, setting := range append(settings, [2]string{"cgroup.procs", fmt.Sprint(pid)}) {
		if err := os.WriteFile(filepath.Join(group, setting[0]), []byte(setting[1]), 0o644); err != nil {
			return err
		}
	}
	return nil
}

// close removes the groups, once their processes have ended.
func (q *quotas) close() (err error) {
	for _, group := range q.groups {
		err = errors.Join(err, os.Remove(group))
	}
	return err
}
