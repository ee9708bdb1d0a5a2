//go:build release

package release

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// appDir is where the application is in a source tree.
const appDir = "e2e/release/app"

// build is a source tree with its three commands, and the application linked to its library.
type build struct {
	name     string
	src, bin string
}

type release struct {
	commit string
	format int
	build
}

func (b build) path(command string) string { return filepath.Join(b.bin, command) }

func buildCheckout(scratch string) (build, error) {
	root, err := filepath.Abs("../..")
	if err != nil {
		return build{}, err
	}
	b := build{name: "checkout", src: root, bin: filepath.Join(scratch, "checkout")}
	return b, b.compile()
}

func buildCommit(scratch, commit string) (build, error) {
	b := build{name: commit, src: filepath.Join(scratch, commit, "src"), bin: filepath.Join(scratch, commit, "bin")}
	archive, app := filepath.Join(scratch, commit+".tar"), filepath.Join(b.src, appDir)
	if _, err := tool(checkout.src, "git", "archive", "--prefix", commit+"/src/", "--output", archive, commit); err != nil {
		return b, fmt.Errorf("%w\nThese tests need the repository's history; in a shallow clone, run `git fetch --unshallow`", err)
	}
	if _, err := tool(scratch, "tar", "-xf", archive); err != nil {
		return b, err
	}
	if err := errors.Join(os.RemoveAll(app), os.CopyFS(app, os.DirFS(filepath.Join(checkout.src, appDir)))); err != nil {
		return b, err
	}
	return b, b.compile()
}

// compile trims paths, so that Go's cache serves a release wherever it is unpacked, and
// leaves out the debugger's tables, which are slow to link.
func (b build) compile() error {
	_, err := tool(b.src, "go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-w", "-tags", "release", "-o", b.bin+string(filepath.Separator), "./cmd/...", "./"+appDir)
	return err
}

// tool runs a program in dir, and returns its standard output.
func tool(dir, name string, args ...string) ([]byte, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(name, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%v in %s: %w\n%s", cmd, dir, err, &stderr)
	}
	return output, nil
}
