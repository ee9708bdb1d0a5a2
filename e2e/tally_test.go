package e2e

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

const tallyWriters = 6

// tally is a load in which each commit adds one to its writer's key and one to a
// key that the writer shares with another, so a commit that is lost or repeated
// shows in the sums. Any error fails the test.
type tally struct {
	site    site
	stop    context.CancelFunc
	writers sync.WaitGroup

	mu      sync.Mutex
	acked   [tallyWriters]int
	longest time.Duration // of the Updates since the last longestPause
}

func ownKey(writer int) string    { return fmt.Sprint("own/", writer) }
func sharedKey(writer int) string { return fmt.Sprint("shared/", writer/2) }

func startTally(s site) *tally {
	running, stop := context.WithCancel(s.t.Context())
	l, db := &tally{site: s, stop: stop}, s.dial()
	for writer := range tallyWriters {
		l.writers.Go(func() {
			for running.Err() == nil {
				began := time.Now()
				err := db.Update(s.t.Context(), func(tx *client.Tx) error {
					_, own := tx.Increment(ownKey(writer), 1)
					_, shared := tx.Increment(sharedKey(writer), 1)
					return errors.Join(own, shared)
				})
				if err != nil {
					if s.t.Context().Err() == nil {
						s.t.Errorf("writer %d: %v", writer, err)
					}
					return
				}
				l.mu.Lock()
				l.acked[writer]++
				l.longest = max(l.longest, time.Since(began))
				l.mu.Unlock()
			}
		})
	}
	s.t.Cleanup(l.writers.Wait)
	return l
}

func (l *tally) counts() [tallyWriters]int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.acked
}

// longestPause returns the time of the slowest Update since the last call.
func (l *tally) longestPause() (longest time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	longest, l.longest = l.longest, 0
	return longest
}

// advance waits until every writer has made some more commits.
func (l *tally) advance() {
	t, before := l.site.t, l.counts()
	t.Helper()
	testcluster.Eventually(t, func() error {
		for writer, count := range l.counts() {
			if count < before[writer]+10 && !t.Failed() {
				return fmt.Errorf("writer %d has made %d more commits", writer, count-before[writer])
			}
		}
		return nil
	})
	if t.Failed() {
		t.FailNow()
	}
}

// finish stops the load, and checks that every node has exactly what was acknowledged.
func (l *tally) finish() {
	s := l.site
	s.t.Helper()
	l.advance()
	l.stop()
	l.writers.Wait()
	want := map[string]int{}
	for writer, count := range l.counts() {
		want[ownKey(writer)] += count
		want[sharedKey(writer)] += count
	}
	for _, name := range s.names() {
		db := s.dial(name)
		for key, count := range want {
			if got, err := db.Get(testcluster.Context(s.t), key, client.Strict()); err != nil || string(got) != strconv.Itoa(count) {
				s.t.Fatalf("%s has %s = %q after %d acknowledged commits; error %v", name, key, got, count, err)
			}
		}
	}
	s.verify()
}
