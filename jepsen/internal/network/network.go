// Package network stands between the nodes of a cluster and their callers, and
// breaks the links that it is told to.
//
// Every node advertises the address of a proxy, which learns from the first
// frame of a connection who is calling. Optionally each node also has a network
// namespace of its own, and cuts are then made by the kernel.
//
// Invariant: the bytes of a connection are delayed or cut short, but never
// changed or reordered. Only whole batches of changes are ever left out.
package network

import (
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/internal/rig/proc"
)

// Clients stands for every caller that does not name itself as a node.
const Clients = "clients"

// Flow is one direction of the connections that Caller opens to Callee.
type Flow struct {
	Caller, Callee string
	// Reply is the direction from Callee to Caller.
	Reply bool
}

// Calls returns both directions of the connections from callers to callees.
func Calls(callers, callees []string) (flows []Flow) {
	for _, caller := range callers {
		for _, callee := range callees {
			if caller != callee && callee != Clients {
				flows = append(flows, Flow{caller, callee, false}, Flow{caller, callee, true})
			}
		}
	}
	return flows
}

// Between returns all traffic between two groups.
func Between(a, b []string) []Flow { return append(Calls(a, b), Calls(b, a)...) }

// Towards returns the traffic from senders to receivers, whoever opened the connection.
func Towards(senders, receivers []string) []Flow {
	return append(
		slices.DeleteFunc(Calls(senders, receivers), func(f Flow) bool { return f.Reply }),
		slices.DeleteFunc(Calls(receivers, senders), func(f Flow) bool { return !f.Reply })...)
}

// Rule says what happens to some flows.
type Rule struct {
	Flows []Flow
	// Cut lets nothing through. As with TCP, what was sent arrives after the
	// cut unless its connection has been given up.
	Cut bool
	// Delay holds up what is sent.
	Delay time.Duration
	// ResetEvery, if not 0, loses one piece of data in so many and resets its connection.
	ResetEvery int64
	// LoseEvery, if not 0, loses one in so many batches of changes to a near cache, and
	// does nothing else.
	LoseEvery int64
}

// imposed is a rule in force.
type imposed struct {
	Rule
	flows  map[Flow]bool
	met    atomic.Int64 // pieces of data
	lifted chan struct{}
}

// Network is the links of one cluster. It is safe for concurrent use.
type Network struct {
	kernel *namespaces // nil without them
	rules  atomic.Pointer[[]*imposed]

	mu      sync.Mutex
	proxies map[string]*proxy
}

// New returns a network on loopback, which needs no privileges.
func New() *Network {
	n := &Network{proxies: map[string]*proxy{}}
	n.rules.Store(new([]*imposed))
	return n
}

// NewNamespaced returns a network that gives each node a namespace. The process
// must have been started by Isolate.
func NewNamespaced() (n *Network, err error) {
	n = New()
	n.kernel, err = newNamespaces()
	return n, err
}

// Attach changes spec so that the node is reached through the network. Its Listen
// address remains a way to the node that no rule affects.
func (n *Network) Attach(spec *proc.Spec) (err error) {
	var listener net.Listener
	if n.kernel != nil {
		listener, err = n.kernel.attach(spec)
	} else {
		host, _, _ := net.SplitHostPort(spec.Listen)
		listener, err = net.Listen("tcp", net.JoinHostPort(host, "0"))
	}
	if err != nil {
		return err
	}
	spec.Addr = listener.Addr().String()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.proxies[spec.Name] = startProxy(n, spec.Name, spec.Listen, listener)
	return nil
}

// Detach releases what a node that has gone for good was given.
func (n *Network) Detach(name string) error {
	n.mu.Lock()
	p := n.proxies[name]
	delete(n.proxies, name)
	n.mu.Unlock()
	if p == nil {
		return nil
	}
	if p.close(); n.kernel != nil {
		return n.kernel.detach(name)
	}
	return nil
}

// Close detaches every node.
func (n *Network) Close() (err error) {
	n.mu.Lock()
	var names []string
	for name := range n.proxies {
		names = append(names, name)
	}
	n.mu.Unlock()
	for _, name := range names {
		err = errors.Join(err, n.Detach(name))
	}
	return err
}

// Impose puts a rule in force beside any others. lift ends it, and returns how
// many pieces of data or packets it held up or lost.
func (n *Network) Impose(rule Rule) (lift func() (hits int64, err error), err error) {
	if rule.Cut && n.kernel != nil {
		return n.kernel.cut(rule.Flows)
	}
	r := &imposed{Rule: rule, flows: map[Flow]bool{}, lifted: make(chan struct{})}
	for _, flow := range rule.Flows {
		r.flows[flow] = true
	}
	n.changeRules(func(rules []*imposed) []*imposed { return append(rules, r) })
	return func() (int64, error) {
		n.changeRules(func(rules []*imposed) []*imposed {
			return slices.DeleteFunc(rules, func(other *imposed) bool { return other == r })
		})
		close(r.lifted)
		return r.met.Load() / max(r.ResetEvery, r.LoseEvery, 1), nil
	}, nil
}

func (n *Network) changeRules(change func([]*imposed) []*imposed) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.rules.Store(new(change(slices.Clone(*n.rules.Load()))))
}
