// Package workload measures a cluster under the paper's mix of transactions, and
// checks every value that it reads. It overwrites and removes no key but its own.
package workload

import (
	"fmt"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	maxClients = 4096
	maxKeys    = 10_000_000 // fewer than there are names
)

// Config describes a run.
type Config struct {
	// Clients is how many transactions run at once.
	Clients int
	// Each key is Prefix and four more bytes.
	Prefix           string
	Keys, ValueBytes int
	// UpdateShare of the transactions read and write one key. The others read
	// two, one after the other.
	UpdateShare      float64
	Strict           bool
	Warmup, Duration time.Duration
	// Seed fixes each client's sequence of transactions.
	Seed uint64
}

// DefaultConfig returns the paper's mix.
func DefaultConfig() Config {
	return Config{Clients: 96, Keys: 100_000, ValueBytes: units.KiB, UpdateShare: 0.1, Warmup: 5 * time.Second, Duration: 10 * time.Second}
}

// Check reports a configuration that cannot run.
func (c *Config) Check() error {
	switch {
	case c.Clients < 1 || c.Clients > maxClients:
		return fmt.Errorf("%d clients; there must be between 1 and %d", c.Clients, maxClients)
	case c.Keys < 1 || c.Keys > maxKeys:
		return fmt.Errorf("%d keys; there must be between 1 and %d", c.Keys, maxKeys)
	case c.ValueBytes < headerBytes:
		return fmt.Errorf("values of %d bytes; it takes at least %d to check them", c.ValueBytes, headerBytes)
	case !(c.UpdateShare >= 0 && c.UpdateShare <= 1):
		return fmt.Errorf("the update share is %v; it must be between 0 and 1, like 0.1 for 10%%", c.UpdateShare)
	case c.Duration <= 0:
		return fmt.Errorf("the duration is %v; it must be more than zero", c.Duration)
	case c.Warmup < 0:
		return fmt.Errorf("the warm-up is %v; it must not be negative", c.Warmup)
	}
	if err := kv.CheckKey(len(c.Prefix) + nameBytes); err != nil {
		return fmt.Errorf("with this prefix, each %w", err)
	}
	return kv.CheckValue(c.ValueBytes)
}
