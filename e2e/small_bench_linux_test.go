package e2e

import (
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
)

// BenchmarkSmallValues reports what three vnodes at rest take for each of a million keys
// of 4 bytes with values of 16. The target is twice the 111 bytes that Redis takes.
func BenchmarkSmallValues(b *testing.B) {
	const keys, firstKey, restTime = 1_000_000, 36 * 36 * 36, 13 * time.Second
	s := start(b, layout{cores: 1, vnodes: 3})
	db, value := s.dial(), make([]byte, 16)
	s.inBatches(keys, func(first int, batch []string) error {
		return db.Update(b.Context(), func(tx *client.Tx) (err error) {
			for i := range batch {
				err = errors.Join(err, tx.Put(strconv.FormatInt(int64(firstKey+first+i), 36), value))
			}
			return err
		})
	})
	perKey := func() (bytes float64) {
		for _, spec := range s.Running() {
			if spec.Role == cluster.RoleVnode {
				bytes += s.memoryBytes(spec.Name, residentNow)
			}
		}
		return bytes / keys
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(perKey(), "loaded-B/key")
	time.Sleep(restTime)
	atMost(b, perKey(), "B/key", 2*111)
}
