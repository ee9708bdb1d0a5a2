package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/ramdur/ramdur/checkpoint"
	"github.com/ramdur/ramdur/internal/admin"
	"github.com/ramdur/ramdur/internal/data/units"
)

func (a *app) backupCommand() *cobra.Command {
	return &cobra.Command{
		Use: "backup FILE", Short: "Write every key, at one version, to a file", Args: argCount(1, 1),
		Long: "Write a consistent, checksummed backup of a live cluster. FILE appears, or replaces an earlier\n" +
			"backup, only once it is whole and on disk; - is standard output. --timeout bounds only the wait\n" +
			"for a core to begin. If the cores have lost their majority, --stale takes what one of them has.",
		RunE: func(cmd *cobra.Command, args []string) error { return a.backup(cmd.Context(), args[0]) },
	}
}

func (a *app) backup(ctx context.Context, name string) (err error) {
	var summary admin.BackupSummary
	written := &meter{progress: a.newProgress(), doing: "backing up"}
	fill := func(w io.Writer) (err error) {
		defer written.clear()
		summary, err = a.admin().Backup(ctx, io.MultiWriter(w, written), admin.BackupOptions{Stale: a.stale, Patience: a.timeout})
		return err
	}
	switch {
	case name != "-":
		if name, err = backupTarget(name); err == nil {
			err = writeAtomically(name, fill)
		}
	case a.out.terminal || a.out.json:
		err = badInput(errors.New("a backup is binary; redirect standard output and leave out --json, or name a file"))
	default:
		err = fill(a.out)
	}
	if err != nil {
		return err
	}

	report := fmt.Sprintf("backed up %d keys at version %d from %s (%v)", summary.Keys, summary.Version, oneLine(summary.Core), units.Bytes(written.bytes))
	switch {
	case name == "-":
		a.note("%s", report)
	case a.out.json:
		a.out.printJSON(struct {
			File    string `json:"file"`
			Core    string `json:"core"`
			Version uint64 `json:"version"`
			Keys    uint64 `json:"keys"`
			Bytes   int64  `json:"bytes"`
		}{name, summary.Core, uint64(summary.Version), summary.Keys, written.bytes})
	default:
		fmt.Fprintf(a.out, "%s to %s\n", report, oneLine(name))
	}
	if a.stale {
		a.note("This backup is stale: commits that %s had not applied are not in it.", summary.Core)
	}
	return nil
}

// backupTarget refuses to replace anything but an earlier backup or an empty file.
func backupTarget(name string) (string, error) {
	path, size, err := fileToReplace(name)
	if err != nil || size == 0 {
		return path, err
	}
	file, err := os.Open(path)
	if err != nil {
		return "", badInput(err)
	}
	_, err = checkpoint.NewBackupReader(file)
	if errors.Join(err, file.Close()) != nil {
		return "", badInput(fmt.Errorf("%s exists and is not a backup; remove it or choose another name", name))
	}
	return path, nil
}

// fileToReplace follows links, and refuses anything but a regular file or a new name.
func fileToReplace(name string) (path string, size int64, err error) {
	if name == "" {
		return "", 0, badInput(errors.New("FILE is empty; name a file"))
	}
	info, err := os.Stat(name)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return name, 0, nil
	case err != nil:
		return "", 0, badInput(err)
	case !info.Mode().IsRegular():
		return "", 0, badInput(fmt.Errorf("%s is not a regular file; name one, or - for standard output", name))
	}
	if link, linkErr := os.Lstat(name); linkErr == nil && link.Mode()&fs.ModeSymlink != 0 {
		name, err = filepath.EvalSymlinks(name)
	}
	return name, info.Size(), err
}

// writeAtomically gives name to what fill writes once all of it is durable. Until
// then, and after an error, whatever had that name keeps it.
func writeAtomically(name string, fill func(io.Writer) error) error {
	dir, err := os.Open(filepath.Dir(name))
	if err != nil {
		return badInput(fmt.Errorf("cannot write %s: %w", name, err))
	}
	defer func() { _ = dir.Close() }() // Sync has reported any error
	temp, err := os.CreateTemp(dir.Name(), "."+filepath.Base(name)+".partial-")
	if err != nil {
		return badInput(fmt.Errorf("cannot write %s: %w", name, err))
	}
	if err = fill(temp); err == nil {
		err = temp.Sync()
	}
	if err = errors.Join(err, temp.Close()); err == nil {
		err = os.Rename(temp.Name(), name)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp.Name()))
	}
	return dir.Sync()
}
