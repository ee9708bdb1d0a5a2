//go:build release

package release

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// checkout is the code under test.
var checkout build

var must = testcluster.Must

func TestMain(m *testing.M) {
	scratch, err := os.MkdirTemp("", "ramdur-release")
	if err == nil {
		err = prepare(scratch)
	}
	if err == nil {
		m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(scratch)); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func prepare(scratch string) (err error) {
	// The commands would take the developer's own settings for flags.
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "RAMDUR_") {
			if err := os.Unsetenv(name); err != nil {
				return err
			}
		}
	}
	if checkout, err = buildCheckout(scratch); err != nil {
		return err
	}
	for _, r := range releases {
		if r.build, err = buildCommit(scratch, r.commit); err != nil {
			return err
		}
	}
	return nil
}

// eachRelease runs test for every release, beside the other tests.
func eachRelease(t *testing.T, test func(t *testing.T, old *release)) {
	t.Parallel()
	for _, r := range releases {
		t.Run(r.commit, func(t *testing.T) { test(t, r) })
	}
}
