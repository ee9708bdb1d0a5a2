package cluster

import (
	"errors"
	"fmt"
	"math"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// Format is the version of the log, of the replicated state, and of the rules that
// decide verdicts. A cluster's format is itself replicated state. A new cluster starts at
// the newest, and an upgraded one keeps its own until an operator finishes the upgrade.
type Format uint8

// The values are part of every format.
const (
	Format1 Format = 1
	Format2 Format = 2
	// NewestFormat is the last that this release reads.
	NewestFormat = Format2
)

// ErrNewerFormat is matched by the errors for what only a later release can read.
var ErrNewerFormat = errors.New("upgrade this node")

// ReadFormat reads the format of something that this release must understand.
func ReadFormat(r *codec.Reader) Format {
	format := Format(r.Int(math.MaxUint8))
	switch {
	case format < Format1:
		r.Failf("format 0")
	case format > NewestFormat:
		r.Fail(fmt.Errorf("it has format %d, and this release reads up to %d; %w", format, NewestFormat, ErrNewerFormat))
	}
	return format
}
