package proc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
)

// Build compiles coreserver, vnode and durclient into dir, with extra flags for
// go build. It must be called from within the module.
func Build(ctx context.Context, dir string, flags ...string) error {
	args := slices.Concat([]string{"build", "-o", dir + string(filepath.Separator)}, flags, []string{"github.com/ramdur/ramdur/cmd/..."})
	if output, err := exec.CommandContext(ctx, "go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("building the commands: %w\n%s", err, output)
	}
	return nil
}

// Process is a child process whose output goes to a log file.
type Process struct {
	cmd    *exec.Cmd
	exited chan struct{}
	err    error
}

// Launch starts argv with env added to the environment, appending its output to logPath.
func Launch(argv, env []string, logPath string) (*Process, error) {
	log, err := os.OpenFile(logPath, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	p := &Process{cmd: exec.Command(argv[0], argv[1:]...), exited: make(chan struct{})}
	p.cmd.Env, p.cmd.Stdout, p.cmd.Stderr = append(os.Environ(), env...), log, log
	dieWithParent(p.cmd)
	if err := errors.Join(p.cmd.Start(), log.Close()); err != nil {
		return nil, err
	}
	go func() {
		p.err = p.cmd.Wait()
		close(p.exited)
	}()
	return p, nil
}

// PID returns the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, such as SIGSTOP or SIGCONT.
func (p *Process) Signal(signal syscall.Signal) error { return p.cmd.Process.Signal(signal) }

// Exited is closed when the process has ended.
func (p *Process) Exited() <-chan struct{} { return p.exited }

// Wait waits for the process to end, and returns nil if it exited with 0.
func (p *Process) Wait() error {
	<-p.exited
	return p.err
}

// Kill ends the process with SIGKILL. It returns an error only if the process had
// already ended in failure.
func (p *Process) Kill() error {
	_ = p.Signal(syscall.SIGKILL) // fails only if it has ended
	err := p.Wait()
	if status, ok := p.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() && status.Signal() == syscall.SIGKILL {
		return nil
	}
	return err
}

// Stop ends the process with SIGTERM, or with SIGKILL if ctx ends first, and
// returns nil if it exited with 0.
func (p *Process) Stop(ctx context.Context) error {
	_ = p.Signal(syscall.SIGTERM) // fails only if it has ended
	select {
	case <-p.exited:
		return p.err
	case <-ctx.Done():
		return errors.Join(fmt.Errorf("still running after SIGTERM: %w", ctx.Err()), p.Kill())
	}
}
