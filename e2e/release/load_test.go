//go:build release

package release

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

// sharedCounter is the key for which all applications contend.
const sharedCounter = "shared"

// application is a running process of the command app.
type application struct {
	build
	input  io.Closer
	exited chan struct{}
	err    error

	mu     sync.Mutex
	rounds map[string]int // by activity
}

// load is applications at work on a site.
type load struct {
	site
	apps []*application
}

// load starts an application on each build's library, and waits until they are at
// work. A patience of 0 leaves them the library's own retry timeout.
func (s site) load(patience time.Duration, builds ...build) load {
	s.t.Helper()
	l := load{site: s}
	for _, b := range builds {
		l.apps = append(l.apps, s.startApplication(b, patience))
	}
	l.advance()
	return l
}

func (s site) startApplication(b build, patience time.Duration) *application {
	cmd := exec.CommandContext(s.t.Context(), b.path("app"), "--addr", strings.Join(s.Addrs(), ","),
		"--prefix", b.name+"/", "--shared", sharedCounter, "--retry-timeout", patience.String())
	logPath := filepath.Join(s.t.TempDir(), "app.log")
	log, err := os.Create(logPath)
	must(s.t, err)
	cmd.Stderr = log
	input, err := cmd.StdinPipe()
	must(s.t, err)
	output, err := cmd.StdoutPipe()
	must(s.t, err)
	must(s.t, cmd.Start())
	must(s.t, log.Close())

	a := &application{build: b, input: input, exited: make(chan struct{}), rounds: map[string]int{}}
	go func() {
		defer close(a.exited)
		a.count(bufio.NewScanner(output))
		if err := cmd.Wait(); err != nil {
			said, _ := os.ReadFile(logPath) // the exit code tells enough without it
			a.err = fmt.Errorf("the application on the library of %s: %w\n%s", b.name, err, said)
		}
	}()
	s.t.Cleanup(func() { <-a.exited })
	return a
}

func (a *application) count(lines *bufio.Scanner) {
	// The first line names every activity, before any round.
	for step := 0; lines.Scan(); step = 1 {
		a.mu.Lock()
		for _, name := range strings.Fields(lines.Text()) {
			a.rounds[name] += step
		}
		a.mu.Unlock()
	}
}

func (a *application) done() map[string]int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return maps.Clone(a.rounds)
}

// advance waits until every activity has done a whole round since now.
func (l load) advance() {
	l.t.Helper()
	const underWayAndNext = 2
	var marks []map[string]int
	for _, a := range l.apps {
		marks = append(marks, a.done())
	}
	for i, a := range l.apps {
		testcluster.Eventually(l.t, func() error {
			select {
			case <-a.exited:
				l.t.Fatalf("ended early: %v", a.err)
			default:
			}
			done := a.done()
			if len(done) == 0 {
				return fmt.Errorf("the application of %s has not begun", a.name)
			}
			for name, rounds := range done {
				if rounds < marks[i][name]+underWayAndNext {
					return fmt.Errorf("the application of %s is stuck in %s, after round %d", a.name, name, rounds)
				}
			}
			return nil
		})
	}
}

// end stops the applications. None may have had a failed call, and each counter must
// hold exactly the increments that were acknowledged.
func (l load) end() {
	l.t.Helper()
	l.advance()
	counters := map[string]int{}
	for _, a := range l.apps {
		must(l.t, a.input.Close())
		select {
		case <-a.exited:
		case <-time.After(testcluster.Patience):
			l.t.Fatalf("the application of %s does not end", a.name)
		}
		must(l.t, a.err)
		done := a.done()
		l.t.Logf("rounds on the library of %s: %v", a.name, done)
		counters[a.name+"/increment"], counters[a.name+"/transfer"] = done["increment"], done["transfer"]
		counters[sharedCounter] += done["contend"]
	}
	for key, want := range counters {
		l.durclient(l.apps[0].build, "get", key).prints(l.t, strconv.Itoa(want))
	}
}
