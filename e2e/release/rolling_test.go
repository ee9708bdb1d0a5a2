//go:build release

package release

import (
	"slices"
	"testing"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

func TestRollingUpgradeUnderLoad(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		for name, nodes := range map[string]order{"leader first": site.leaderFirst, "leader last": site.leaderLast, "shuffled": site.shuffled} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				upgradeUnderLoad(t, old, nodes)
			})
		}
	})
}

func upgradeUnderLoad(t *testing.T, old *release, nodes order) {
	s, both := start(t, old.build, 3, 2), []build{old.build, checkout}
	s.add(old.build, cluster.RoleCache)
	s.settle()
	load, behind := s.load(0, both...), s.names()

	for name := range nodes(s) {
		s.replace(checkout, name)
		behind = slices.DeleteFunc(behind, func(other string) bool { return other == name })
		load.advance()
		s.verify(both...)
		s.wantFormats(old, behind...)
		if len(behind) == len(s.names())/2 {
			s.exercise(both...)
		}
	}

	s.finish()
	load.end()
	s.verify(both...)
}

func TestClientsWorkBeforeAndAfterAnUpgrade(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		s, both := start(t, old.build, 3, 1), []build{old.build, checkout}
		s.exercise(both...)
		s.replace(checkout, s.names()...)
		load := s.load(0, both...)
		s.finish()

		// Clients greet the nodes again, and the nodes each other, in the new format.
		for name := range s.shuffled() {
			s.replace(checkout, name)
			load.advance()
		}
		load.end()
		s.exercise(both...)
	})
}

func TestGoingBackBeforeFinish(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		s, both := start(t, old.build, 3, 1), []build{old.build, checkout}
		load := s.load(0, both...)
		s.replace(checkout, s.names()...)
		s.wantFormats(old)

		// This core's directory is made by the new release alone.
		s.add(checkout, cluster.RoleCore)
		s.settle()
		load.advance()
		s.exercise(both...)

		for name := range s.shuffled() {
			s.replace(old.build, name)
			load.advance()
			s.verify(old.build)
		}
		s.wantFormats(old, s.names()...)
		load.end()
		s.exercise(old.build)
	})
}
