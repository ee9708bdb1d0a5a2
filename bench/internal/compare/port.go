package compare

import (
	"bytes"
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strconv"
	"time"

	"github.com/ramdur/ramdur/bench/internal/systems"
	"github.com/ramdur/ramdur/internal/rig/workload"
)

// command has redis-benchmark send one command to a system's Redis port. Its defaults
// apply: one key, and values of three bytes.
type command struct {
	name     string
	pipeline int
}

const benchmarkConnections = 50

// commandShare is the part of the usual duration for which a command is sent. With one
// small key there is little background work to wait for.
const commandShare = 2.0 / 3

// measure finds from the warm-up how many requests take the time, since redis-benchmark
// takes no duration.
func (c command) measure(ctx context.Context, t *turn, variant string) (sample, error) {
	wave := benchmarkConnections * c.pipeline
	if c.name == "GET" { // which would otherwise find nothing
		if _, _, err := (command{"SET", 1}).send(ctx, t.RedisAddr, "", benchmarkConnections); err != nil {
			return sample{}, err
		}
	}
	if err := t.Rest(); err != nil {
		return sample{}, err
	}
	warmup, _, err := c.send(ctx, t.RedisAddr, variant, 100*wave)
	if err != nil {
		return sample{}, err
	}
	waves := int(warmup.PerSecond()*t.cfg.Duration.Seconds()*commandShare)/wave + 1
	var cpu time.Duration
	measured, err := t.charge(func() (result *workload.Result, err error) {
		result, cpu, err = c.send(ctx, t.RedisAddr, variant, waves*wave)
		return result, err
	})
	if err != nil {
		return sample{}, err
	}
	measured.cpu[driver] = cpu
	return measured, nil
}

// send returns what redis-benchmark reports, and the CPU time that it took.
func (c command) send(ctx context.Context, addr, variant string, requests int) (*workload.Result, time.Duration, error) {
	host, port, _ := net.SplitHostPort(addr)
	args := []string{"-h", host, "-p", port, "--csv", "-t", c.name,
		"-c", strconv.Itoa(benchmarkConnections), "-P", strconv.Itoa(c.pipeline), "-n", strconv.Itoa(requests)}
	if variant == systems.ReadOnly {
		args = append(args, "--user", "readonly", "-a", "none")
	}
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, "redis-benchmark", args...)
	cmd.Stderr = &complaints
	output, err := cmd.Output()
	if err != nil {
		return nil, 0, fmt.Errorf("redis-benchmark: %w: %s", err, bytes.TrimSpace(complaints.Bytes()))
	}
	result, err := c.parse(output, requests)
	return result, cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime(), err
}

func (c command) parse(output []byte, requests int) (*workload.Result, error) {
	records, err := csv.NewReader(bytes.NewReader(output)).ReadAll()
	if err != nil || len(records) != 2 {
		return nil, fmt.Errorf("redis-benchmark printed %q", output)
	}
	column := func(name string) float64 {
		i := slices.Index(records[0], name)
		if i < 0 {
			err = errors.Join(err, fmt.Errorf("redis-benchmark printed no %s; it must be of version 6.2 or later", name))
			return 0
		}
		value, parseErr := strconv.ParseFloat(records[1][i], 64)
		err = errors.Join(err, parseErr)
		return value
	}
	ms := func(name string) time.Duration { return time.Duration(column(name) * float64(time.Millisecond)) }
	result := &workload.Result{
		Elapsed: time.Duration(float64(requests) / column("rps") * float64(time.Second)),
		All:     workload.Latency{Count: uint64(requests), P50: ms("p50_latency_ms"), P99: ms("p99_latency_ms"), Max: ms("max_latency_ms")},
	}
	if c.name == "GET" {
		result.ReadOnly = result.All
	} else {
		result.Updates = result.All
	}
	return result, err
}
