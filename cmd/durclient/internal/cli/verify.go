package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/internal/admin"
)

func (a *app) verifyCommand() *cobra.Command {
	return &cobra.Command{
		Use: "verify", Short: "Compare every node's data and certification state", Args: argCount(0, 0),
		Long: "Compare every node's data and certification state at one version. The exit code is 1 if a node\n" +
			"differs, and otherwise 3 if one was not checked. --timeout bounds only the wait for the check to begin.",
		RunE: func(cmd *cobra.Command, _ []string) error {
			v, err := a.admin().Verify(cmd.Context(), a.timeout)
			if err != nil {
				return err
			}
			return a.reportVerification(v)
		},
	}
}

type findingJSON struct {
	Name        string   `json:"name"`
	Role        string   `json:"role"`
	Result      string   `json:"result"`
	Partitions  int      `json:"partitions"`
	Keys        uint64   `json:"keys"`
	CachedKeys  uint64   `json:"cached_keys"`
	Explanation []string `json:"explanation,omitempty"`
}

func (a *app) reportVerification(v *admin.Verification) error {
	var findings []findingJSON
	var differing, unchecked []string
	rows := [][]string{{"NAME", "ROLE", "PARTITIONS", "KEYS", "CACHED", "RESULT"}}
	for _, n := range v.Nodes {
		f := findingJSON{Name: n.Name, Role: n.Role.String(), Result: "ok", Partitions: n.Partitions, Keys: n.Keys, CachedKeys: n.Cached}
		row := []string{f.Name, f.Role, decimal(uint64(f.Partitions)), decimal(f.Keys), decimal(f.CachedKeys), f.Result}
		switch {
		case len(n.Differences) > 0:
			f.Result, f.Explanation, differing = "differs", n.Differences, append(differing, n.Name)
			row[len(row)-1] = "differs: " + strings.Join(n.Differences, "; ")
		case n.Unchecked != "":
			f.Result, f.Explanation, unchecked = "unchecked", []string{n.Unchecked}, append(unchecked, n.Name)
			row = []string{f.Name, f.Role, "", "", "", "not checked: " + n.Unchecked}
		}
		findings, rows = append(findings, f), append(rows, row)
	}
	ok := v.Err() == nil
	if a.out.json {
		a.out.printJSON(struct {
			OK      bool          `json:"ok"`
			Version uint64        `json:"version"`
			Nodes   []findingJSON `json:"nodes"`
		}{ok, uint64(v.Version), findings})
	} else if a.out.printTable(rows); ok {
		fmt.Fprintf(a.out, "every node agrees at version %d\n", v.Version)
	}
	switch {
	case len(differing) > 0:
		return withExit(exitNo, fmt.Errorf("differing from most cores at version %d: %s; restart a vnode that differs, and replace a core",
			v.Version, strings.Join(differing, ", ")))
	case len(unchecked) > 0:
		return fmt.Errorf("not checked: %s; verify again when `durclient status` shows every node ready", strings.Join(unchecked, ", "))
	}
	return nil
}
