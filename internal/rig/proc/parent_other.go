//go:build !linux

package proc

import "os/exec"

// dieWithParent does nothing where the system has no such request.
func dieWithParent(*exec.Cmd) {}
