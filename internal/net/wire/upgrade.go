package wire

import (
	"fmt"
	"slices"
	"strings"

	"github.com/ramdur/ramdur/internal/data/cluster"
)

// FormatRefusal is the error for a feature that the cluster's format does not have yet.
func FormatRefusal(feature string, needed, have cluster.Format) *Error {
	return Errorf(CodeRefused, "%s needs format %d, and the cluster has format %d; upgrade every node, and then run `durclient upgrade finish`", feature, needed, have)
}

// CheckUpgrade refuses, naming them, while some nodes may be unable to read a format. Every
// core counts, and every vnode but one that is known to be gone.
func CheckUpgrade(nodes []NodeStatus, format cluster.Format) error {
	var obstacles []string
	for _, node := range nodes {
		switch {
		case node.State == StateDown && node.Role != cluster.RoleCore && node.Addr == "":
		case node.State == StateDown:
			obstacles = append(obstacles, node.Name+" does not answer")
		case node.ReadsFormat < format:
			obstacles = append(obstacles, fmt.Sprintf("%s reads only format %d", node.Name, max(node.ReadsFormat, cluster.Format1)))
		}
	}
	if len(obstacles) == 0 {
		return nil
	}
	return Errorf(CodeRefused, "cannot move to format %d: %s. Upgrade and start each; or stop a vnode, or remove a core, for good", format, strings.Join(obstacles, ", "))
}

// Started returns the nodes without the places that `member add` has kept for future cores.
func (s *Status) Started(members *cluster.Membership) []NodeStatus {
	return slices.DeleteFunc(slices.Clone(s.Nodes), func(node NodeStatus) bool {
		core, found := members.ByName(node.Name)
		return found && core.Disk == 0 && node.Role == cluster.RoleCore
	})
}
