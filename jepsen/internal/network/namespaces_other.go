//go:build !linux

package network

import (
	"context"
	"errors"
	"net"
	"os/exec"

	"github.com/ramdur/ramdur/internal/rig/proc"
)

var errNotLinux = errors.New("network namespaces need Linux; leave out --netns")

// Isolated reports false: there are no network namespaces here.
func Isolated() bool { return false }

// Isolate fails: there are no network namespaces here.
func Isolate(context.Context, []string) (*exec.Cmd, error) { return nil, errNotLinux }

type namespaces struct{}

func newNamespaces() (*namespaces, error)                     { return nil, errNotLinux }
func (*namespaces) attach(*proc.Spec) (net.Listener, error)   { return nil, errNotLinux }
func (*namespaces) detach(string) error                       { return errNotLinux }
func (*namespaces) cut([]Flow) (func() (int64, error), error) { return nil, errNotLinux }
