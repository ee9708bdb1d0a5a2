// Package cluster holds the data types of a cluster's replicated state other
// than keys: its identity, settings, members and position in the log.
package cluster

import (
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"net"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// ID is a cluster's random identity. The zero ID means "not known yet".
type ID [16]byte

// NewID returns a random identity.
func NewID() (id ID) {
	_, _ = rand.Read(id[:]) // documented never to fail
	return id
}

// IsZero reports whether the identity is unknown.
func (id ID) IsZero() bool { return id == ID{} }

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Role is the part that a process plays.
type Role uint8

// The values are part of the wire format.
const (
	RoleClient Role = iota
	RoleCore
	RoleVnode
	RoleCache
)

func (r Role) String() string { return [...]string{"client", "core", "vnode", "cache"}[r] }

// Limits on what describes a node.
const (
	MaxNameBytes = 128
	MaxAddrBytes = 262
	MaxCores     = 15
	MaxNodes     = 4096
)

// CheckName checks a node's name.
func CheckName(name string) error {
	if name == "" || len(name) > MaxNameBytes || !printable(name) {
		return fmt.Errorf("node name %q must be 1 to %d bytes of printable text without spaces", name, MaxNameBytes)
	}
	return nil
}

// CheckAddr checks an address that will be dialled.
func CheckAddr(addr string) error {
	host, port, err := net.SplitHostPort(addr)
	number, portErr := strconv.ParseUint(port, 10, 16)
	if err != nil || portErr != nil || number == 0 || host == "" || len(addr) > MaxAddrBytes ||
		strings.Contains(host, "/") || !printable(host) {
		return fmt.Errorf("address %q must be HOST:PORT, like 127.0.0.1:7400", addr)
	}
	return nil
}

// printable reports whether s is text without spaces or control characters.
func printable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) || r == ' ' })
}
