package nemesis

import (
	"context"
	"errors"
	"sync"
	"syscall"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/jepsen/internal/network"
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

func (in *injection) sender(signal syscall.Signal) func(name string) error {
	return func(name string) error { return in.Bed.Process(name).Signal(signal) }
}

func pause(in *injection, names []string) error {
	silenced, err := in.silence(names, in.sender(syscall.SIGSTOP))
	in.measured(silenced, silencedFormat)
	workload.Sleep(in.ctx, in.hold-(time.Since(in.Origin)-in.event.Began))
	return errors.Join(err, each(names, in.sender(syscall.SIGCONT)))
}

// depose makes two cores believe that they lead, with clients at both. A cut alone
// hardly does that, because the old leader steps down about when the others elect.
func depose(in *injection) error {
	const electionPatience, awake = 5 * time.Second, 1500 * time.Millisecond
	leader, release := in.claim(in.Bed.Leader())
	defer release()
	cores := without(in.Bed.Names(cluster.RoleCore), leader...)
	if len(leader) == 0 || len(cores) < 2 {
		return errNoTarget
	}
	in.describe("%s", leader[0])
	if err := in.sender(syscall.SIGSTOP)(leader[0]); err != nil {
		return err
	}
	lift, err := in.Bed.Network().Impose(network.Rule{Flows: network.Between(leader, without(in.Bed.Names(), leader...)), Cut: true})
	if err != nil {
		return errors.Join(err, in.sender(syscall.SIGCONT)(leader[0]))
	}
	electing, cancel := context.WithTimeout(in.ctx, electionPatience)
	defer cancel()
	for in.event.Effect == "" && workload.Sleep(electing, 100*time.Millisecond) {
		if successor := in.Bed.Leader(); successor != "" && successor != leader[0] {
			in.event.Effect = successor + " was elected meanwhile"
		}
	}
	workload.Sleep(in.ctx, in.hold/4)
	err = in.sender(syscall.SIGCONT)(leader[0])
	workload.Sleep(in.ctx, awake)
	_, liftErr := lift()
	return errors.Join(err, liftErr)
}
