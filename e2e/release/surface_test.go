//go:build release

package release

import (
	"fmt"
	"maps"
	"slices"
	"testing"
)

// surface is what a build offers: each name, with what users rely on about it.
type surface map[string]string

// lostIn lists what next lacks of s, or has otherwise. Additions are no loss.
func (s surface) lostIn(next surface) (losses []string) {
	for _, name := range slices.Sorted(maps.Keys(s)) {
		if now, ok := next[name]; !ok {
			losses = append(losses, name+" is gone")
		} else if now != s[name] {
			losses = append(losses, fmt.Sprintf("%s was %q and is %q", name, s[name], now))
		}
	}
	return losses
}

// keeps fails the test for each thing that survey finds in the release and not in the checkout.
func keeps(t *testing.T, old *release, survey func(build) surface) {
	t.Helper()
	released := survey(old.build)
	if len(released) == 0 {
		t.Fatalf("the survey found nothing in %s", old.commit)
	}
	for _, loss := range released.lostIn(survey(checkout)) {
		t.Error(loss)
	}
	t.Logf("compared %d items of %s", len(released), old.commit)
}

func wantLosses(t *testing.T, before, after surface, want ...string) {
	t.Helper()
	if got := before.lostIn(after); !slices.Equal(got, want) {
		t.Errorf("the losses are\n%q, want\n%q", got, want)
	}
}

func TestRemovalsAndChangesAreLossesAndAdditionsAreNot(t *testing.T) {
	wantLosses(t, surface{"kept": "1", "changed": "1", "removed": ""}, surface{"kept": "1", "changed": "2", "added": "1"},
		`changed was "1" and is "2"`, "removed is gone")
}
