package cli

import "github.com/ramdur/ramdur/internal/sys/environ"

// noteStrays warns of the variables that look like settings and are none.
func (a *app) noteStrays() {
	for _, stray := range environ.Strays(a.env.Environ) {
		guess := ""
		if stray.Nearest != "" {
			guess = "; did you mean " + stray.Nearest + "?"
		}
		a.note("durclient: unknown environment variable %s is ignored%s", oneLine(stray.Name), guess)
	}
}
