package nemesis

import (
	"slices"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/jepsen/internal/network"
)

var clients = []string{network.Clients}

// impose keeps a rule in force for the length of the fault.
func (in *injection) impose(rule network.Rule, effect string) error {
	if len(rule.Flows) == 0 {
		return errNoTarget
	}
	lift, err := in.Bed.Network().Impose(rule)
	if err != nil {
		return err
	}
	in.wait()
	hits, err := lift()
	in.measured(int(hits), effect)
	return err
}

func (in *injection) cut(flows []network.Flow) error {
	return in.impose(network.Rule{Flows: flows, Cut: true}, "%d sends did not get through")
}

func (in *injection) split(a, b []string) error {
	in.describe("%s | %s", list(a), list(b))
	return in.cut(network.Between(a, b))
}

func (in *injection) vnodes() []string { return in.Bed.Names(cluster.RoleVnode, cluster.RoleCache) }

func isolate(in *injection) error {
	victim := in.victim()
	return in.split([]string{victim}, without(in.Bed.Names(), victim))
}

// minority returns fewer than half of the cores, often with the leader, and some vnodes.
func (in *injection) minority() (side []string) {
	cores := in.Bed.Names(cluster.RoleCore)
	first := in.leaderOr(cores)
	side = append([]string{first}, shuffled(in.rand, without(cores, first))...)[:(len(cores)-1)/2]
	return append(side, slices.DeleteFunc(in.vnodes(), func(string) bool { return in.rand.IntN(2) == 0 })...)
}

func majority(in *injection) error {
	side := in.minority()
	return in.split(side, without(in.Bed.Names(), side...))
}

func bridge(in *injection) error {
	side := in.minority()
	middle := pick(in.rand, without(in.Bed.Names(cluster.RoleCore), side...))
	other := without(without(in.Bed.Names(), side...), middle)
	in.describe("%s | %s | %s", list(side), middle, list(other))
	return in.cut(network.Between(side, other))
}

func oneWay(in *injection) error {
	from := []string{in.victim()}
	to := without(in.Bed.Names(), from...)
	if in.rand.IntN(2) == 0 {
		from, to = to, from
	}
	if in.rand.IntN(2) == 0 {
		in.describe("nothing gets from %s to %s", list(from), list(to))
		return in.cut(network.Towards(from, to))
	}
	in.describe("%s cannot call %s, but can be called", list(from), list(to))
	return in.cut(network.Calls(from, to))
}

func (in *injection) vnodeFrom(others []string) error {
	vnodes := in.vnodes()
	if len(vnodes) == 0 {
		return errNoTarget
	}
	victim := pick(in.rand, vnodes)
	return in.split([]string{victim}, without(others, victim))
}

func vnodeFromCores(in *injection) error  { return in.vnodeFrom(in.Bed.Names(cluster.RoleCore)) }
func vnodeFromVnodes(in *injection) error { return in.vnodeFrom(in.vnodes()) }

func clientsFromNodes(in *injection) error {
	victims := in.victims()
	if in.rand.IntN(2) == 0 {
		return in.split(clients, victims)
	}
	in.describe("no replies from %s", list(victims))
	return in.cut(network.Towards(victims, clients))
}

// delay often slows only the log on its way to a node, which then lags behind
// while its clients and its other links are fast.
func delay(in *injection) error {
	victims := in.victims()
	rule := network.Rule{Delay: time.Duration(pick(in.rand, []int{5, 20, 80, 250, 700})) * time.Millisecond}
	switch in.rand.IntN(3) {
	case 0:
		in.describe("%v from the cores to %s", rule.Delay, list(victims))
		rule.Flows = network.Towards(in.Bed.Names(cluster.RoleCore), victims)
	case 1:
		in.describe("%v from %s to other nodes", rule.Delay, list(victims))
		rule.Flows = network.Towards(victims, in.Bed.Names())
	default:
		in.describe("%v on every link of %s", rule.Delay, list(victims))
		rule.Flows = network.Between(victims, append(in.Bed.Names(), clients...))
	}
	return in.impose(rule, "%d sends were held up")
}

const resetFormat = "%d connections were reset"

func resetClients(in *injection) error {
	rule := network.Rule{Flows: network.Towards(in.Bed.Names(), clients), ResetEvery: pick(in.rand, []int64{7, 20, 60})}
	in.describe("one reply in %d", rule.ResetEvery)
	return in.impose(rule, resetFormat)
}

func resetNodes(in *injection) error {
	victims := in.victims()
	rule := network.Rule{Flows: network.Between(victims, in.Bed.Names()), ResetEvery: pick(in.rand, []int64{10, 50, 200})}
	in.describe("one send in %d to or from %s", rule.ResetEvery, list(victims))
	return in.impose(rule, resetFormat)
}

func loseChanges(in *injection) error {
	rule := network.Rule{Flows: network.Towards(in.Bed.Names(), clients), LoseEvery: pick(in.rand, []int64{2, 5, 20})}
	in.describe("one batch in %d", rule.LoseEvery)
	return in.impose(rule, "%d batches were lost")
}
