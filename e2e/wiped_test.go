package e2e

import (
	"os"
	"strings"
	"testing"

	"github.com/ramdur/ramdur/internal/rig/testcluster"
)

func TestWipedCoreIsRefusedAndTheAdviceWorks(t *testing.T) {
	t.Parallel()
	s := start(t, standard)
	l := startTally(s)
	for _, join := range []bool{true, false} {
		l.advance()
		name := s.leader()
		must(t, s.Kill(name))
		must(t, os.RemoveAll(s.DataDir(name)))

		others := strings.Join(s.Addrs(), ",")
		args := []string{"--name", name, "--listen", s.addr(name), "--data-dir", s.DataDir(name)}
		if join {
			args = append(args, "--join", others)
		}
		run(t, nil, "coreserver", args...).want(t, 1, "wiped", "cannot resume under its old ID", "`durclient member remove "+name+"`", "--join")
		l.advance()

		run(t, nil, "durclient", "--addr", others, "--timeout", testcluster.Patience.String(), "member", "remove", name).want(t, 0)
		if !join { // that advice also says to empty the directory
			must(t, os.RemoveAll(s.DataDir(name)))
		}
		s.restart(name)
	}
	l.finish()
}
