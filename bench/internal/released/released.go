// Package released dials with the client library of a released commit.
//
// With --release, scripts/compare.sh renames that commit's module, and compiles this file
// and the workload's store.go against it. Both may therefore use only what the released
// library has too. In any other build, the library is the checkout's.
package released

import (
	"context"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// Commit is the commit that was linked, if any. The linker sets it.
var Commit string

// Dial returns a client which, if direct, keeps to the nodes at addrs.
func Dial(ctx context.Context, addrs []string, direct bool) (workload.Library, error) {
	var opts []client.Option
	if direct {
		opts = append(opts, client.WithDirect())
	}
	db, err := client.Dial(ctx, addrs, opts...)
	return workload.Library{DB: db}, err
}
