package cluster

import (
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

// MaxPartitions bounds the number of partitions.
const MaxPartitions = 4096

// Settings are chosen when a cluster is created and are the same on every node.
type Settings struct {
	// History is how long, in log time, a snapshot stays readable and a
	// commit stays in the certification window.
	History time.Duration
	// WindowBytes bounds the memory of the certification window.
	WindowBytes int
	// Partitions is the number of partitions.
	Partitions int
	// Splits, if any, select range partitioning: each is the first key of a
	// partition, in ascending order. Otherwise keys are hashed.
	Splits []string
}

// DefaultSettings returns the settings of a cluster created without flags.
func DefaultSettings() Settings {
	return Settings{History: 30 * time.Second, WindowBytes: 32 * units.MiB, Partitions: 256}
}

// Check reports settings that a cluster cannot run with.
func (s *Settings) Check() error {
	switch {
	case s.History < 100*time.Millisecond || s.History > 24*time.Hour:
		return fmt.Errorf("history is %v; it must be between 100ms and 24h", s.History)
	case s.WindowBytes < 4*units.KiB || s.WindowBytes > units.GiB:
		return fmt.Errorf("certification window is %v; it must be between 4 KiB and 1 GiB", units.Bytes(s.WindowBytes))
	case s.Partitions < 1 || s.Partitions > MaxPartitions:
		return fmt.Errorf("%d partitions; there must be between 1 and %d", s.Partitions, MaxPartitions)
	case len(s.Splits) > 0 && len(s.Splits) != s.Partitions-1:
		return fmt.Errorf("%d split keys make %d partitions, not %d", len(s.Splits), len(s.Splits)+1, s.Partitions)
	}
	for i, split := range s.Splits {
		if err := kv.CheckKey(len(split)); err != nil {
			return fmt.Errorf("split %w", err)
		}
		if i > 0 && s.Splits[i-1] >= split {
			return errors.New("split keys must be distinct and in ascending order")
		}
	}
	return nil
}

// Encode writes the settings.
func (s *Settings) Encode(w *codec.Writer) {
	w.Array(4)
	w.Uint(uint64(s.History))
	w.Uint(uint64(s.WindowBytes))
	w.Uint(uint64(s.Partitions))
	w.Strings(s.Splits)
}

// Decode reads and checks the settings.
func (s *Settings) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	s.History = time.Duration(r.Uint())
	s.WindowBytes = r.Int(math.MaxInt32)
	s.Partitions = r.Int(MaxPartitions)
	s.Splits = r.Strings(MaxPartitions, kv.MaxKeyBytes)
	r.Skip(extra)
	if err := s.Check(); err != nil {
		r.Failf("%v", err)
	}
}
