package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/peterh/liner"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/cmd/durclient/internal/script"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	maxCompletions    = 200
	completionTimeout = 2 * time.Second
	// maxHistoryLineBytes is below the longest line that liner can read back.
	maxHistoryLineBytes = 4*units.KiB - 2
)

// converse runs the shell on a terminal.
func (s *shell) converse(ctx context.Context) error {
	s.interactive = true
	s.note("Connected to %s. Type help for the statements, and exit or Ctrl-D to leave.", strings.Join(s.addrs, ","))
	editor := liner.NewLiner()
	defer func() { _ = editor.Close() }() // it only restores the terminal
	editor.SetTabCompletionStyle(liner.TabPrints)
	editor.SetCompleter(func(line string) []string { return s.complete(ctx, line) })
	defer s.keepHistory(editor)()

	for {
		line, err := ask(ctx, editor, s.prompt())
		if err != nil {
			fmt.Fprintln(s.env.Stderr)
			if !errors.Is(err, io.EOF) {
				return err
			}
			break
		}
		if strings.TrimSpace(line) != "" && line[0] != ' ' && len(line) <= maxHistoryLineBytes {
			editor.AppendHistory(line)
		}
		if err = s.run(ctx, line); errors.Is(err, io.EOF) {
			break
		} else if err != nil && ctx.Err() != nil {
			return err
		} else if err != nil {
			s.note("error: %s", s.explain(err))
		}
	}
	if s.tx != nil {
		s.note("%v", errLeftOpen)
	}
	return nil
}

func (s *shell) prompt() string {
	switch {
	case s.tx == nil:
		return "ramdur> "
	case s.tx.failed:
		return "ramdur(failed)> "
	}
	return "ramdur(txn)> "
}

// ask reads a line, or gives up when ctx ends.
func ask(ctx context.Context, editor *liner.State, prompt string) (string, error) {
	var line string
	answered := make(chan error, 1)
	go func() {
		var err error
		line, err = editor.Prompt(prompt)
		answered <- err
	}()
	select {
	case err := <-answered:
		return line, err
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// keepHistory loads the history file, and returns the function that saves it.
func (s *shell) keepHistory(editor *liner.State) (save func()) {
	path := s.env.Getenv("DURCLIENT_HISTORY")
	if home := s.env.Getenv("HOME"); path == "" && home != "" {
		path = filepath.Join(home, ".durclient_history")
	}
	if path == "" {
		return func() {}
	}
	saved, err := os.ReadFile(path)
	if err == nil {
		_, err = editor.ReadHistory(bytes.NewReader(saved))
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		s.note("History is not kept: %s: %v", path, err)
		return func() {}
	}
	return func() {
		var history bytes.Buffer
		_, err := editor.WriteHistory(&history)
		if err = errors.Join(err, os.WriteFile(path, history.Bytes(), 0o600)); err != nil {
			s.note("History was not saved: %v", err)
		}
	}
}

// complete returns the lines that line may be the start of: with a verb, or with
// a key that exists.
func (s *shell) complete(ctx context.Context, line string) (lines []string) {
	start := strings.LastIndexAny(line, " \t") + 1
	head, partial := line[:start], line[start:]
	before, err := script.Split(head)
	var words []string
	switch {
	case err != nil:
	case len(before) == 0:
		words = slices.Clone(shellWords)
		for _, form := range script.Forms {
			words = append(words, string(form.Verb)+" ")
		}
		words = slices.DeleteFunc(words, func(word string) bool { return !strings.HasPrefix(word, partial) })
		slices.Sort(words)
	case len(before) == 1 && !slices.Contains(shellWords, before[0]), before[0] == string(script.Del):
		words = s.keysStartingWith(ctx, partial)
	}
	for _, word := range words {
		lines = append(lines, head+word)
	}
	return lines
}

// keysStartingWith returns words for the first keys that start with prefix. If
// there are more it adds the last, or what those share would be completed.
func (s *shell) keysStartingWith(ctx context.Context, prefix string) (words []string) {
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	collect := func(tx *client.Tx, opts ...client.ScanOption) error {
		for row, err := range tx.Scan(client.Prefix(prefix), append(opts, client.KeysOnly())...) {
			if err != nil {
				return err
			}
			// A key that needs quotes does not start with what was typed.
			if word := script.Quote(row.Key); word == row.Key {
				words = append(words, word)
			}
		}
		return nil
	}
	err := s.db.View(ctx, func(tx *client.Tx) error {
		return errors.Join(collect(tx, client.Limit(maxCompletions)), collect(tx, client.Limit(1), client.Reverse()))
	})
	if err != nil {
		return nil
	}
	return slices.Compact(words)
}
