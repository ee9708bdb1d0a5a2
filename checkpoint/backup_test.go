package checkpoint

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/codec/codectest"
	"github.com/ramdur/ramdur/internal/data/kv"
)

const firstLine = "RAM-DUR backup, format 1\n"

var (
	header  = BackupHeader{Version: 2, Time: 5, Settings: testConfig.Settings}
	samples = []codectest.Sample{
		{Value: &header, Hex: "94020594ce3b9aca00cd10000190c41000000000000000000000000000000000"},
		{Value: &storedValue{[]byte("v")}, Hex: "91c40176"},
	}
)

func TestFormats(t *testing.T) { codectest.Check(t, samples) }

func FuzzDecode(f *testing.F) { codectest.Fuzz(f, samples) }

// seal makes a file with the right checksums, as the format describes it.
func seal(line string, blocks ...[]byte) []byte {
	file, covered := []byte(line), []byte(line)
	for _, block := range blocks {
		block = append(binary.BigEndian.AppendUint32(nil, uint32(len(block))), block...)
		covered = append(covered, block...)
		file = binary.BigEndian.AppendUint32(append(file, block...), crc32.Checksum(covered, crc32.MakeTable(crc32.Castagnoli)))
	}
	return file
}

func readBackup(in io.Reader) (rows []kv.Row, err error) {
	backup, err := NewBackupReader(in)
	if err == nil {
		err = backup.Rows(collectRows(&rows))
	}
	return rows, err
}

func TestBackupFormat(t *testing.T) {
	rows, err := hex.DecodeString("94c4026100c401310109" + "94c40163c4000200")
	must(t, err)
	if got, want := smallStore(t).backup(kv.Range{}), seal(firstLine, codec.Marshal(&header), rows, nil); !bytes.Equal(got, want) {
		t.Errorf("the backup is\n%x, want\n%x", got, want)
	}
}

func TestEveryTruncationAndEveryChangedByteIsRefused(t *testing.T) {
	file := smallStore(t).backup(kv.Range{})
	if rows, err := readBackup(iotest.OneByteReader(bytes.NewReader(file))); err != nil || len(rows) != 2 {
		t.Fatalf("the intact file has %d rows, with %v", len(rows), err)
	}
	refuse := func(what string, at int, damaged []byte) {
		if _, err := readBackup(bytes.NewReader(damaged)); !errors.Is(err, ErrBadBackup) {
			t.Fatalf("%s at byte %d: %v", what, at, err)
		}
	}
	for at := range file {
		refuse("the end", at, file[:at])
		refuse("a missing byte", at, slices.Concat(file[:at], file[at+1:]))
		refuse("an extra byte", at+1, slices.Concat(file[:at+1], []byte{' '}, file[at+1:]))
		for flip := 1; flip < 256; flip++ {
			refuse("a changed byte", at, slices.Concat(file[:at], []byte{file[at] ^ byte(flip)}, file[at+1:]))
		}
	}
}

func row(key string, version kv.Version) []byte {
	return codec.Marshal(&kv.Row{Key: []byte(key), Version: version})
}

func TestBadBackupsAreRefusedWithTheirCause(t *testing.T) {
	head, a, b := codec.Marshal(&header), row("a", 1), row("b", 2)
	whole, start := seal(firstLine, head, a, b, nil), len(seal(firstLine, head))
	second := len(seal(firstLine, head, a))
	for _, c := range []struct {
		file []byte
		want string
	}{
		{[]byte("key,value\n"), "does not start like"},
		{make([]byte, 1<<20), "does not start like"},
		{seal("RAM-DUR backup, format 0\n", head, nil), "does not start like"},
		{seal("RAM-DUR backup, format 2\n", head, nil), "it has format 2, and this release reads up to 1"},
		{seal(firstLine, head, a), "cut short"},
		{slices.Concat(whole[:start], whole[second:]), "wrong checksum"},
		{slices.Concat(whole, whole), "goes on after its end"},
		{append([]byte(firstLine), 0xff, 0, 0, 0), "a block of 4.0 GiB"},
		{seal(firstLine, a, nil), "malformed"},
		{seal(firstLine, codec.Marshal(&BackupHeader{Time: -1, Settings: header.Settings}), nil), "a time past"},
		{seal(firstLine, head, b, a, nil), "out of place"},
		{seal(firstLine, head, a, a, nil), "out of place"},
		{seal(firstLine, head, row("a", 3), nil), "out of place"},
		{seal(firstLine, head, row("", 1), nil), "key is empty"},
	} {
		if _, err := readBackup(bytes.NewReader(c.file)); !errors.Is(err, ErrBadBackup) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestAFailureToReadIsNotBlamedOnTheBackup(t *testing.T) {
	file, failure := smallStore(t).backup(kv.Range{}), errors.New("input/output error")
	for at := range len(file) + 1 {
		if _, err := readBackup(io.MultiReader(bytes.NewReader(file[:at]), iotest.ErrReader(failure))); !errors.Is(err, failure) || errors.Is(err, ErrBadBackup) {
			t.Fatalf("at byte %d: %v", at, err)
		}
	}
}

func TestBackupStopsAtTheFirstFailureToSend(t *testing.T) {
	failure := errors.New("gone")
	smallStore(t).withView(func(view *View) {
		for failing := range 4 {
			sent := 0
			err := view.Backup(t.Context(), kv.Range{}, func([]byte) error {
				if sent++; sent > failing {
					return failure
				}
				return nil
			})
			if !errors.Is(err, failure) || sent != failing+1 {
				t.Errorf("piece %d failed, %d were sent, and Backup returned %v", failing+1, sent, err)
			}
		}
	})
}

// FuzzBackupReader reads its input as a file, and as blocks whose checksums are
// right, so that it gets past them.
func FuzzBackupReader(f *testing.F) {
	head, rows := codec.Marshal(&header), slices.Concat(row("a", 1), row("b", 2))
	f.Add(head, rows)
	f.Add(seal(firstLine, head, rows, nil), []byte{})
	f.Fuzz(func(t *testing.T, head, block []byte) {
		for _, file := range [][]byte{head, seal(firstLine, head, block, nil)} {
			rows, err := readBackup(bytes.NewReader(file))
			if err != nil {
				if !errors.Is(err, ErrBadBackup) {
					t.Fatalf("%v is not ErrBadBackup", err)
				}
				continue
			}
			s := blankStore(t)
			s.restore(file)
			again, err := readBackup(bytes.NewReader(s.backup(kv.Range{})))
			if s.close(); err != nil || !slices.EqualFunc(again, rows, sameRow) {
				t.Fatalf("%s came back as %s, %v", brief(rows), brief(again), err)
			}
		}
	})
}
