package harness

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/nemesis"
	"github.com/ramdur/ramdur/jepsen/internal/testbed"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

// All selects every workload or every fault.
const All = "all"

// Tiny is the fault that lasts for the whole run: the servers get so little of
// everything that eviction, collection and state transfer are routine.
const Tiny = "tiny"

var (
	tinyCoreFlags  = []string{"--history=2s", "--window=128KiB", "--log-retain=128KiB", "--owner-grace=1s", "--partitions=32"}
	tinyVnodeFlags = []string{"--max-memory=64MiB"}
)

// Config describes a run.
type Config struct {
	Seed     uint64
	Duration time.Duration
	// Workloads and Faults are names, or All. A name after a minus sign is left out.
	Workloads, Faults []string
	// Out is the directory for the results, and Bin holds the servers.
	Out, Bin                       string
	Clients, Cores, Vnodes, Caches int
	// CoreFlags and VnodeFlags are passed on, and override those of Tiny.
	CoreFlags, VnodeFlags []string
	// MaxTxns is spread evenly over the run, and bounds the memory of its checks.
	MaxTxns int64
	// MinRate is the fewest commits per second, on average, that make a run count.
	MinRate float64
	// Namespaces asks for a network namespace for each node. The process must be
	// network.Isolated.
	Namespaces bool
	// Command is how to repeat the run, for the report.
	Command string
}

// plan is what a Config selects.
type plan struct {
	workloads []workload.Kind
	faults    []nemesis.Fault
	tiny      bool
}

// Check reports what is wrong with the Config, apart from Bin.
func (cfg *Config) Check() error {
	_, err := cfg.plan()
	if entries, _ := os.ReadDir(cfg.Out); err == nil && len(entries) > 0 {
		return fmt.Errorf("%s is not empty; give --out a new directory", cfg.Out)
	}
	return err
}

func (cfg *Config) plan() (p plan, err error) {
	switch {
	case cfg.Duration < time.Second:
		return p, fmt.Errorf("--duration is %v; it must be at least 1s", cfg.Duration)
	case cfg.Clients < 1 || cfg.Clients > 1000:
		return p, fmt.Errorf("--clients is %d; it must be between 1 and 1000", cfg.Clients)
	case cfg.Cores < 1 || cfg.Cores > 7:
		return p, fmt.Errorf("--cores is %d; it must be between 1 and 7", cfg.Cores)
	case min(cfg.Vnodes, cfg.Caches) < 0 || max(cfg.Vnodes, cfg.Caches) > 16:
		return p, errors.New("--vnodes and --caches must be between 0 and 16")
	case cfg.MaxTxns < 1 || !(cfg.MinRate > 0):
		return p, errors.New("--max-txns and --min-rate must be more than zero")
	}
	if p.workloads, err = choose("workload", cfg.Workloads, workload.Kinds, func(k workload.Kind) string { return k.Name }); err != nil {
		return p, err
	}
	faults := append(slices.Clone(nemesis.Faults), nemesis.Fault{Name: Tiny})
	if faults, err = choose("fault", cfg.Faults, faults, func(f nemesis.Fault) string { return f.Name }); err != nil {
		return p, err
	}
	p.faults, p.tiny = takeOut(faults, Tiny)
	return p, nil
}

func takeOut(faults []nemesis.Fault, name string) (rest []nemesis.Fault, found bool) {
	rest = slices.DeleteFunc(slices.Clone(faults), func(f nemesis.Fault) bool { return f.Name == name })
	return rest, len(rest) < len(faults)
}

// suitServers leaves out clock jumps if the servers cannot have them, unless they
// were asked for by name. It reports whether it did.
func (p *plan) suitServers(cfg *Config) (leftOut bool, err error) {
	movable, err := testbed.HasMovableClock(cfg.Bin)
	switch {
	case err != nil:
		return false, fmt.Errorf("--bin must hold coreserver and vnode: %w", err)
	case movable:
		return false, nil
	case slices.Contains(cfg.Faults, nemesis.Clock):
		return false, errors.New("the fault clock needs servers that the run builds; use --overlay in place of --bin")
	}
	p.faults, leftOut = takeOut(p.faults, nemesis.Clock)
	return leftOut, nil
}

func choose[T any](what string, wanted []string, items []T, nameOf func(T) string) ([]T, error) {
	var names []string
	for _, item := range items {
		names = append(names, nameOf(item))
	}
	for _, word := range wanted {
		if word != All && !slices.Contains(names, strings.TrimPrefix(word, "-")) {
			return nil, fmt.Errorf("there is no %s %q; choose %s, or from %s", what, word, All, strings.Join(names, ", "))
		}
	}
	chosen := slices.DeleteFunc(slices.Clone(items), func(item T) bool {
		named := slices.Contains(wanted, All) || slices.Contains(wanted, nameOf(item))
		return !named || slices.Contains(wanted, "-"+nameOf(item))
	})
	if len(chosen) == 0 {
		return nil, fmt.Errorf("no %s is selected", what)
	}
	return chosen, nil
}
