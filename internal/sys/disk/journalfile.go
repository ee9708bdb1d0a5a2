package disk

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"

	"github.com/ramdur/ramdur/internal/data/codec"
)

// A record's header is big-endian. It has a CRC-32C of the rest of the record, the file's
// salt, the batch's number, the length of the data, and 1 if the record ends its batch.
const (
	saltAt, batchAt, lengthAt, endsAt = 4, 12, 20, 24
	recordHeaderBytes                 = 25
)

const (
	journalFileName = "%016x-%016x.journal"
	spareSuffix     = ".spare"
)

// journalFile is what the name of a journal's file says.
type journalFile struct {
	first uint64 // the number of its first batch
	// salt is random, so neither what the file held before nor users' data passes for a record.
	salt uint64
}

func (f *journalFile) name() string { return fmt.Sprintf(journalFileName, f.first, f.salt) }

// parseJournalFile returns nil for any other name.
func parseJournalFile(name string) *journalFile {
	f := &journalFile{}
	if _, err := fmt.Sscanf(name, journalFileName, &f.first, &f.salt); err != nil || f.name() != name {
		return nil
	}
	return f
}

func (f *journalFile) appendRecord(w *codec.Writer, batch uint64, ends bool, data codec.Encodable) {
	start := len(w.Buf)
	w.Buf = append(w.Buf, make([]byte, recordHeaderBytes)...)
	data.Encode(w)
	record := w.Buf[start:]
	binary.BigEndian.PutUint64(record[saltAt:], f.salt)
	binary.BigEndian.PutUint64(record[batchAt:], batch)
	binary.BigEndian.PutUint32(record[lengthAt:], uint32(len(record)-recordHeaderBytes))
	if ends {
		record[endsAt] = 1
	}
	binary.BigEndian.PutUint32(record, crc32.Checksum(record[saltAt:], castagnoli))
}

// framed is an intact record, with its header.
type framed []byte

func (r framed) batch() uint64 { return binary.BigEndian.Uint64(r[batchAt:]) }
func (r framed) ends() bool    { return r[endsAt] == 1 }
func (r framed) data() []byte  { return r[recordHeaderBytes:len(r):len(r)] }

// recordAt returns the record that rest starts with, or nil.
func (f *journalFile) recordAt(rest []byte) framed {
	if len(rest) < recordHeaderBytes || binary.BigEndian.Uint64(rest[saltAt:]) != f.salt {
		return nil
	}
	size := recordHeaderBytes + int64(binary.BigEndian.Uint32(rest[lengthAt:]))
	if size > int64(len(rest)) || crc32.Checksum(rest[saltAt:size], castagnoli) != binary.BigEndian.Uint32(rest) {
		return nil
	}
	return rest[:size]
}

// hasBatchAfter searches rest for a record of a later batch than the given one.
func (f *journalFile) hasBatchAfter(rest []byte, batch uint64) bool {
	salt := binary.BigEndian.AppendUint64(nil, f.salt)
	for len(rest) >= recordHeaderBytes {
		at := bytes.Index(rest[saltAt:], salt)
		if at < 0 {
			break
		}
		if record := f.recordAt(rest[at:]); record != nil && record.batch() > batch {
			return true
		}
		rest = rest[at+1:]
	}
	return false
}
