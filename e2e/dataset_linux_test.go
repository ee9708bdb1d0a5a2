package e2e

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"sync"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/units"
)

const (
	valueBytes = units.KiB
	batchKeys  = 100
	batchers   = 8
)

func dataKey(i int) string { return fmt.Sprintf("k%09d", i) }

// dataValue does not compress.
func dataValue(i int) []byte {
	var seed [32]byte
	binary.BigEndian.PutUint64(seed[:], uint64(i))
	value := make([]byte, valueBytes)
	_, _ = rand.NewChaCha8(seed).Read(value) // cannot fail
	return value
}

// inBatches calls do, concurrently, with runs of the first n keys.
func (s site) inBatches(n int, do func(first int, keys []string) error) {
	s.t.Helper()
	errs := make([]error, batchers)
	var working sync.WaitGroup
	for w := range batchers {
		working.Go(func() {
			for first := w * batchKeys; first < n && errs[w] == nil; first += batchers * batchKeys {
				var keys []string
				for i := first; i < min(first+batchKeys, n); i++ {
					keys = append(keys, dataKey(i))
				}
				errs[w] = do(first, keys)
			}
		})
	}
	working.Wait()
	must(s.t, errors.Join(errs...))
}

func (s site) load(db *client.DB, n int) {
	s.t.Helper()
	s.inBatches(n, func(first int, keys []string) error {
		return db.Update(s.t.Context(), func(tx *client.Tx) (err error) {
			for i, key := range keys {
				err = errors.Join(err, tx.Put(key, dataValue(first+i)))
			}
			return err
		})
	})
}

// readBack checks every key that load wrote.
func (s site) readBack(db *client.DB, n int) {
	s.t.Helper()
	s.inBatches(n, func(first int, keys []string) error {
		values, err := db.GetMany(s.t.Context(), keys)
		for i, value := range values {
			if err == nil && !bytes.Equal(value, dataValue(first+i)) {
				err = fmt.Errorf("%s has the wrong value", keys[i])
			}
		}
		return err
	})
}

// The kernel's names for the resident memory of a process, now and at its peak.
const residentNow, residentPeak = "VmRSS:", "VmHWM:"

func (s site) memoryBytes(name, field string) float64 {
	s.t.Helper()
	_, rest, _ := strings.Cut(readText(s.t, fmt.Sprintf("/proc/%d/status", s.Process(name).PID())), field)
	var kib float64
	if _, err := fmt.Sscan(rest, &kib); err != nil {
		s.t.Fatalf("%s of %s: %v", field, name, err)
	}
	return kib * units.KiB
}

func (s site) diskBytes(name string) (total float64) {
	s.t.Helper()
	must(s.t, filepath.Walk(s.DataDir(name), func(_ string, info fs.FileInfo, err error) error {
		if errors.Is(err, fs.ErrNotExist) { // removed meanwhile
			return nil
		}
		if err == nil {
			total += float64(info.Size())
		}
		return err
	}))
	return total
}
