package cli

import (
	"context"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"
)

// isTerminal takes a reader or a writer.
func isTerminal[Stream any](stream Stream) bool {
	file, ok := any(stream).(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func (a *app) noteTerminalInput() {
	if isTerminal(a.env.Stdin) {
		a.note("Reading standard input; end it with Ctrl-D.")
	}
}

// open opens a file, or standard input for "-". size is 0 if it is not known.
// Reads fail once ctx ends, so that a signal ends a command that waits for input.
func (a *app) open(ctx context.Context, name string) (in io.Reader, size int64, err error) {
	source := io.NopCloser(a.env.Stdin)
	if name != "-" {
		file, err := os.Open(name)
		if err != nil {
			return nil, 0, badInput(err)
		}
		if info, err := file.Stat(); err == nil && info.IsDir() {
			_ = file.Close() // it was only read
			return nil, 0, badInput(fmt.Errorf("%s is a directory; name a file", name))
		} else if err == nil {
			size = info.Size()
		}
		source = file
	} else {
		a.noteTerminalInput()
	}
	r, w := io.Pipe()
	context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		_, err := io.Copy(w, source)
		w.CloseWithError(err)
		_ = source.Close() // it was only read
	}()
	return r, size, nil
}
