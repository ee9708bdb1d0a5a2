package compare

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/ramdur/ramdur/bench/internal/systems"
)

// The ways in which redis-benchmark is run.
const (
	onRedis = iota
	onRAMDUR
	onReadOnly
	ways
)

// Protocol runs redis-benchmark against a vnode and against Redis, by turns, and
// writes a table of medians.
func Protocol(ctx context.Context, cfg *Config, out io.Writer) error {
	depths, tests := []int{1, 16}, []string{"SET", "GET", "INCR"}
	type cell struct {
		way, depth int
		test       string
	}
	rates := map[cell][]float64{}
	for round := range cfg.Rounds {
		for _, way := range [][]int{{onRedis, onRAMDUR}, {onRAMDUR, onRedis}}[round%2] {
			s, addr, err := cfg.Site.RedisProtocol(ctx, way == onRAMDUR)
			if err != nil {
				return err
			}
			measure := func(way, depth int, test string) {
				if err == nil {
					var rate float64
					rate, err = redisBenchmark(ctx, s, addr, test, depth, way == onReadOnly)
					rates[cell{way, depth, test}] = append(rates[cell{way, depth, test}], rate)
					fmt.Fprintf(cfg.Progress, "round %d  %-4s -P %-2d %-17s %8.0f/s\n", round+1, test, depth, [ways]string{redis, ramdur, ramdur + ", READONLY"}[way], rate)
				}
			}
			for _, depth := range depths {
				for _, test := range tests {
					if measure(way, depth, test); way == onRAMDUR && test == "GET" {
						measure(onReadOnly, depth, test)
					}
				}
			}
			if err = errors.Join(err, s.Close()); err != nil {
				return err
			}
		}
	}
	var table strings.Builder
	table.WriteString("| Command | Pipeline | RAM-DUR, per second | Redis, per second | Ratio | Target |\n|---|---:|---:|---:|---:|---:|\n")
	for _, depth := range depths {
		for _, r := range []struct {
			way          int
			test, suffix string
			target       float64
		}{{onRAMDUR, "GET", "", 0.7}, {onReadOnly, "GET", ", READONLY", 0.9}, {onRAMDUR, "SET", "", 0.5}, {onRAMDUR, "INCR", "", 0.5}} {
			ours, theirs := median(rates[cell{r.way, depth, r.test}]), median(rates[cell{onRedis, depth, r.test}])
			fmt.Fprintf(&table, "| %s%s | %d | %.0f | %.0f | %.2f | ≥ %v |\n", r.test, r.suffix, depth, ours, theirs, ours/theirs, r.target)
		}
	}
	_, err := io.WriteString(out, table.String())
	return err
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

func redisBenchmark(ctx context.Context, s *systems.System, addr, test string, depth int, readOnly bool) (float64, error) {
	host, port, _ := net.SplitHostPort(addr)
	args := []string{"-h", host, "-p", port, "--csv", "-t", test, "-P", strconv.Itoa(depth), "-n", strconv.Itoa(75_000 * (1 + depth/2))}
	if readOnly {
		args = append(args, "--user", "readonly", "-a", "none")
	}
	if err := s.Rest(); err != nil {
		return 0, err
	}
	output, err := exec.CommandContext(ctx, "redis-benchmark", args...).Output()
	if err != nil {
		return 0, fmt.Errorf("redis-benchmark: %w", err)
	}
	records, err := csv.NewReader(bytes.NewReader(output)).ReadAll()
	if err != nil || len(records) != 2 {
		return 0, fmt.Errorf("redis-benchmark printed %q", output)
	}
	return strconv.ParseFloat(records[1][1], 64)
}
