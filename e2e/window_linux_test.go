package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/units"
	"github.com/ramdur/ramdur/internal/rig/testcluster"
	"github.com/ramdur/ramdur/internal/sys/memory"
)

// collections returns how often a node has collected its garbage.
func (s site) collections(name string) (count int) {
	spec, _ := s.Spec(name)
	request, err := http.NewRequestWithContext(testcluster.Context(s.t), http.MethodGet, "http://"+spec.HTTPAddr()+"/metrics", http.NoBody)
	must(s.t, err)
	response, err := http.DefaultClient.Do(request)
	must(s.t, err)
	page, err := io.ReadAll(response.Body)
	must(s.t, errors.Join(err, response.Body.Close()))
	_, rest, _ := strings.Cut(string(page), "\ngo_gc_duration_seconds_count ")
	_, err = fmt.Sscan(rest, &count)
	must(s.t, err)
	return count
}

func TestTheSmallestVnodeStaysWithinItsLimitWithAFullWindow(t *testing.T) {
	for _, shape := range []struct{ keyBytes, keysPerCommit int }{{4, 1000}, {4000, 20}} {
		t.Run(fmt.Sprintf("%+v", shape), func(t *testing.T) {
			const keyCharge, mostCollections = 32, 200
			flags := []string{"--max-memory", fmt.Sprint(memory.MinLimit)}
			s := start(t, layout{cores: 1, vnodes: 1, coreFlags: standard.coreFlags, vnodeFlags: flags})
			db, ctx := s.dial("core1"), testcluster.Context(t)
			key := func(n int) string {
				return fmt.Sprintf("%0*s", shape.keyBytes, strconv.FormatInt(int64(n%(33*33*33*33)), 33)) // no digit is an x
			}
			// Its snapshot stays old, so that its reads are checked against many segments.
			var old *client.Tx
			perWindow := cluster.DefaultSettings().WindowBytes / (shape.keysPerCommit * (keyCharge + shape.keyBytes))
			commits := 2 * perWindow
			for i := range commits {
				if i == commits-perWindow*5/6 {
					var err error
					old, err = db.Begin(ctx)
					must(t, err)
					for _, err := range old.Scan(client.Prefix("x")) {
						must(t, err)
					}
					_, err = old.GetRelaxed(key((commits-1)*shape.keysPerCommit), client.Within(time.Hour))
					if !errors.Is(err, client.ErrNotFound) {
						t.Fatalf("a key that is absent gives %v", err)
					}
				}
				must(t, db.Update(ctx, func(tx *client.Tx) (err error) {
					for k := range shape.keysPerCommit {
						err = errors.Join(err, tx.Delete(key(i*shape.keysPerCommit+k)))
					}
					return err
				}))
			}
			must(t, errors.Join(old.Put("x", nil), old.Commit()))
			check := func(when string) {
				_, err := s.dial("vnode1").Get(ctx, "x", client.Strict())
				must(t, err)
				peak, collections := s.memoryBytes("vnode1", residentPeak), s.collections("vnode1")
				t.Logf("%s the peak was %v, with %d collections", when, units.Bytes(peak), collections)
				if peak > memory.MinLimit || collections > mostCollections {
					t.Errorf("want at most %v and %d", units.Bytes(memory.MinLimit), mostCollections)
				}
			}
			check("while the window filled")
			must(t, s.Kill("vnode1"))
			s.restart("vnode1")
			check("on joining")
		})
	}
}
