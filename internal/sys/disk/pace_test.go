package disk

import (
	"testing"
	"time"
)

// work runs background work for a while on a clock of its own, and returns how long it
// rested and the longest that it went without. Each rest is late by oversleep.
func work(p *Pace, now *time.Time, length, oversleep time.Duration, commits bool) (rested, longest time.Duration) {
	for end, woke := now.Add(length), *now; now.Before(end); *now = now.Add(workTime / 4) {
		if commits {
			p.Committed()
		}
		if longest = max(longest, now.Sub(woke)); p.due(*now) {
			woke = now.Add(restTime + oversleep)
			p.rested(*now, woke)
			*now, rested = woke, rested+restTime+oversleep
		}
	}
	return rested, longest
}

func TestWorkRestsOnlyBesideCommits(t *testing.T) {
	p, now := new(Pace), time.Now()
	if rested, _ := work(p, &now, time.Second, 0, false); rested > 0 {
		t.Errorf("it rested for %v before any commit", rested)
	}
	if _, longest := work(p, &now, maxSavedRest, 0, true); longest > workTime {
		t.Errorf("it held up commits for %v", longest)
	}
	if rested, _ := work(p, &now, time.Second, 0, false); rested > commitsOver {
		t.Errorf("it rested for %v after the last commit", rested)
	}
}

func TestWorkDoesNotRestWhileCommitsWaitForIt(t *testing.T) {
	p, now := new(Pace), time.Now()
	p.stalls.Add(1)
	if rested, _ := work(p, &now, time.Second, 0, true); rested > 0 {
		t.Errorf("it rested for %v", rested)
	}
}

func TestEndlessWorkKeepsMostOfItsSpeed(t *testing.T) {
	for _, oversleep := range []time.Duration{0, 50 * time.Millisecond} {
		p, now := new(Pace), time.Now()
		rested, _ := work(p, &now, time.Minute, oversleep, true)
		if share := time.Minute / restShare; rested < share || rested > share+2*maxSavedRest {
			t.Errorf("with rests late by %v it rested for %v of a minute", oversleep, rested)
		}
	}
}
