package bulk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/zeebo/xxh3"
)

const (
	// maxFaults is how many bad rows a check reports before it stops.
	maxFaults = 10
	// progressRows is how many rows a check reads between reports.
	progressRows = 4096
)

// File is input in which every row has been found good. Only such input can be
// imported, so a bad row is reported before anything is written.
type File struct {
	Format Format
	Rows   int64
	// TitleLines is how many lines above the header were passed over.
	TitleLines int
	// Ignored names the first few columns that have no meaning to an import.
	Ignored []string

	content   *io.SectionReader
	spool     *os.File // nil if the input can be read twice
	dialect   Dialect
	suggested Format
	checksum  uint64
}

// CheckOptions configures a check.
type CheckOptions struct {
	Dialect
	// Name is that of the file, if it has one.
	Name string
	// Progress, if set, is called often with the number of rows read.
	Progress func(rows int64)
}

// Check reads all of in. A regular file must stay open and unchanged until the
// File is closed; anything else is copied to a temporary file.
func Check(ctx context.Context, in io.Reader, opts CheckOptions) (*File, error) {
	if err := opts.check(); err != nil {
		return nil, err
	}
	f := &File{dialect: opts.Dialect, suggested: FormatOf(opts.Name)}
	err := f.hold(ctx, in)
	if err == nil {
		err = f.check(ctx, opts.Progress)
	}
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Close gives up the temporary file, if there is one.
func (f *File) Close() error {
	if f.spool == nil {
		return nil
	}
	return f.spool.Close()
}

// hold makes the rest of in readable twice.
func (f *File) hold(ctx context.Context, in io.Reader) (err error) {
	if file, ok := in.(*os.File); ok {
		info, statErr := file.Stat()
		if statErr == nil && info.IsDir() {
			return errors.New("it is a directory; name a file")
		}
		if offset, err := file.Seek(0, io.SeekCurrent); err == nil && statErr == nil && info.Mode().IsRegular() {
			f.content = io.NewSectionReader(file, offset, info.Size()-offset)
			return nil
		}
	}
	const advice = "copying the input to a temporary file (TMPDIR says where): %w"
	if f.spool, err = os.CreateTemp("", "durclient-import-"); err != nil {
		return fmt.Errorf(advice, err)
	}
	// Without a name, it is gone however the process ends.
	if err := os.Remove(f.spool.Name()); err != nil {
		return fmt.Errorf(advice, err)
	}
	var size int64
	copied := make(chan error, 1)
	go func() { // nothing interrupts a read from a terminal or an inherited pipe
		var err error
		size, err = io.Copy(struct{ io.Writer }{f.spool}, in)
		copied <- err
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err := <-copied:
		if err != nil {
			return fmt.Errorf(advice, err)
		}
	}
	f.content = io.NewSectionReader(f.spool, 0, size)
	return nil
}

// open starts a pass over the file. At its end, the hash is of all that it read.
func (f *File) open() (*reader, *xxh3.Hasher, error) {
	hash := xxh3.New()
	r, err := newReader(io.TeeReader(io.NewSectionReader(f.content, 0, f.content.Size()), hash), &f.dialect, f.suggested)
	return r, hash, err
}

func (f *File) check(ctx context.Context, progress func(int64)) error {
	r, hash, err := f.open()
	if err != nil {
		return err
	}
	var faults []string
	for {
		if err := ctx.Err(); err != nil {
			return err
		}
		_, err := r.read()
		if err == nil {
			if f.Rows++; f.Rows%progressRows == 0 && progress != nil {
				progress(f.Rows)
			}
			continue
		}
		fault, isFault := errors.AsType[*lineError](err)
		if !isFault && !errors.Is(err, io.EOF) {
			return err
		}
		if isFault && len(faults) == maxFaults {
			faults = append(faults, fmt.Sprintf("and more, from line %d on", fault.line))
			break
		}
		if isFault {
			faults = append(faults, fault.Error())
		}
		if !isFault || fault.final {
			break
		}
	}
	if len(faults) > 0 {
		return errors.New(strings.Join(faults, "\n"))
	}
	f.Format, f.checksum = r.format, hash.Sum64()
	f.TitleLines, f.Ignored = r.passedOver()
	return nil
}
