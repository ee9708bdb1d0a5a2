package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"
)

// ErrCorrupt is matched by errors that report damaged or missing files.
var ErrCorrupt = errors.New("corrupt data")

// Corruptf returns an error that says what is damaged and what to do about it.
func Corruptf(format string, args ...any) error {
	return fmt.Errorf("%w: %s; replace this core (remove it with `durclient member remove`, "+
		"then start it with an empty directory and --join), or restore a backup", ErrCorrupt, fmt.Sprintf(format, args...))
}

// advice says what to do about each cause of a failed operation on a file.
var advice = []struct {
	causes []error
	text   string
}{
	{
		[]error{fs.ErrPermission},
		"give the data directory and everything in it to the user that runs the core, with the right to read and write (chown -R, chmod -R u+rwX), and start the core again",
	},
	{[]error{syscall.ENOSPC, syscall.EDQUOT}, "the disk is full: free some space and start the core again"},
	{[]error{syscall.EMFILE}, "raise the process's limit on open files (ulimit -n, or LimitNOFILE under systemd) and start the core again"},
	{[]error{syscall.ENFILE}, "raise the system's limit on open files, or stop what uses them up, and start the core again"},
	{[]error{syscall.EFBIG}, "raise the process's limit on the size of files (ulimit -f) and start the core again"},
	{[]error{syscall.ENOMEM}, "free some memory and start the core again"},
	{[]error{syscall.EROFS}, "find out why the file system is read-only, mount it for writing and start the core again"},
	{[]error{syscall.EIO, syscall.ENXIO, syscall.ENODEV, syscall.EBADMSG}, "check the disk and start the core again, or replace the core"},
}

// explain says which operation failed on which file, and what to do about that cause.
func explain(what, name string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	for _, a := range advice {
		for _, cause := range a.causes {
			if errors.Is(err, cause) {
				return fmt.Errorf("cannot %s %s: %w; %s", what, name, err, a.text)
			}
		}
	}
	return fmt.Errorf("cannot %s %s: %w", what, name, err)
}

// missing reports whether err means that a path leads to nothing, or to the wrong kind of thing.
func missing(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) || errors.Is(err, syscall.EISDIR)
}
