package nemesis

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// A harm acts on processes that have been claimed.
type harm func(in *injection, names []string) error

func some(h harm) func(*injection) error {
	return func(in *injection) error { return in.harm(h, in.victims()) }
}

func all(h harm) func(*injection) error {
	return func(in *injection) error { return in.harm(h, in.Bed.Names()) }
}

func (in *injection) harm(h harm, wanted []string) error {
	names, release := in.claim(wanted...)
	defer release()
	if len(names) == 0 {
		return errNoTarget
	}
	return h(in, names)
}

// each acts on all the nodes at once.
func each(names []string, act func(name string) error) error {
	errs := make([]error, len(names))
	var acting sync.WaitGroup
	for i, name := range names {
		acting.Go(func() { errs[i] = act(name) })
	}
	acting.Wait()
	return errors.Join(errs...)
}

// silence does something to nodes, and counts those that answered before and do
// not afterwards.
func (in *injection) silence(names []string, act func(name string) error) (silenced int, err error) {
	before := in.Bed.Statuses(names...)
	if in.event.Detail == "" {
		in.describe("%s", list(names))
	}
	err = each(names, act)
	for name := range in.Bed.Statuses(names...) {
		delete(before, name)
	}
	return len(before), err
}

const silencedFormat = "%d stopped answering"

func (in *injection) outage(names []string, end func(name string), length time.Duration) (silenced int, err error) {
	silenced, err = in.silence(names, func(name string) error {
		end(name)
		return nil
	})
	workload.Sleep(in.ctx, length)
	return silenced, errors.Join(err, each(names, in.Bed.Restart))
}

func kill(in *injection, names []string) error {
	silenced, err := in.outage(names, in.Bed.Kill, in.hold)
	in.measured(silenced, silencedFormat)
	return err
}

func stop(in *injection, names []string) error {
	silenced, err := in.outage(names, in.Bed.Stop, in.hold)
	in.measured(silenced, silencedFormat)
	return err
}

// restart comes back before anyone suspects the node, and strikes during recovery too.
func restart(in *injection, names []string) error {
	total := 0
	for until := time.Now().Add(in.hold); ; {
		silenced, err := in.outage(names, in.Bed.Kill, 0)
		total += silenced
		in.measured(total, "%d restarts of a node that was answering")
		if err != nil || !workload.Sleep(in.ctx, between(in.rand, 0, time.Second)) || time.Now().After(until) {
			return err
		}
	}
}

func pause(in *injection, names []string) error {
	send := func(signal syscall.Signal) func(string) error {
		return func(name string) error { return in.Bed.Process(name).Signal(signal) }
	}
	silenced, err := in.silence(names, send(syscall.SIGSTOP))
	in.measured(silenced, silencedFormat)
	workload.Sleep(in.ctx, in.hold-(time.Since(in.Origin)-in.event.Began))
	return errors.Join(err, each(names, send(syscall.SIGCONT)))
}
