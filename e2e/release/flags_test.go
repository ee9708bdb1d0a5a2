//go:build release

package release

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	flagLine = regexp.MustCompile(`(?m)^ +(?:(-\w), )?--([\w-]+)(?: (\S+))?  +(.*)$`)
	// A default after a colon is prose about a flag that is left unset.
	flagDefault    = regexp.MustCompile(`\(default (.*)\)$`)
	subcommandLine = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) +[A-Z]`)
	variableName   = regexp.MustCompile(`RAMDUR_[A-Z_]+`)
)

func TestFlagsAndSubcommandsStay(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		keeps(t, old, func(b build) surface {
			s := surface{}
			for _, command := range []string{"coreserver", "vnode", "durclient"} {
				s.addCommand(t, b, command)
			}
			s.addVariables(t, b, "coreserver")
			s.addVariables(t, b, "vnode")
			return s
		})
	})
}

// addCommand adds a command, and all below it, from their help.
func (s surface) addCommand(t *testing.T, b build, words ...string) {
	name := strings.Join(words, " ")
	_, help, _ := strings.Cut(b.run(t, words[0], slices.Concat(words[1:], []string{"--help"})...).want(t, 0), "Usage:")
	s["command "+name] = ""
	flags := flagLine.FindAllStringSubmatch(help, -1)
	if len(flags) == 0 {
		t.Fatalf("found no flag in the help of %s:\n%s", name, help)
	}
	for _, match := range flags {
		short, flag, kind, usage := match[1], "flag "+name+" --"+match[2], match[3], match[4]
		s[flag] = strings.TrimSpace(kind + " " + flagDefault.FindString(usage))
		if short != "" {
			s[flag+" as "+short] = ""
		}
	}
	for _, match := range subcommandLine.FindAllStringSubmatch(help, -1) {
		if match[1] != words[0] {
			s.addCommand(t, b, slices.Concat(words, match[1:])...)
		}
	}
}

// addVariables adds the environment variables that a server shows it has read: with
// nonsense in one, it complains otherwise than without. It never gets to start.
func (s surface) addVariables(t *testing.T, b build, server string) {
	help := b.run(t, server, "--help").want(t, 0)
	variables := variableName.FindAllString(help, -1)
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		variables = append(variables, "RAMDUR_"+strings.ToUpper(strings.ReplaceAll(match[2], "-", "_")))
	}
	dir := t.TempDir()
	complaint := func(flag string, env ...string) string {
		return invocation{path: b.path(server), args: []string{flag, "nonsense"}, env: env, dir: dir}.run(t).stderr
	}
	without := map[string]string{"--listen": complaint("--listen"), "--advertise": complaint("--advertise")}
	for _, variable := range variables {
		flag := "--listen"
		if variable == "RAMDUR_LISTEN" { // the flag would override it
			flag = "--advertise"
		}
		if complaint(flag, variable+"=not valid") != without[flag] {
			s["variable "+variable+" of "+server] = ""
		}
	}
}
