package workload

import (
	"slices"
	"time"

	"github.com/ramdur/ramdur/client"
)

// Cacheable functions: of one key, of others in turn, and of a scan.
var (
	cachedList  = client.Cacheable("list", getList)
	cachedLists = client.Cacheable("lists", func(tx *client.Tx, keys []string) (lists [][]int64, err error) {
		lists = make([][]int64, len(keys))
		for i := 0; i < len(keys) && err == nil; i++ {
			lists[i], err = cachedList(tx, keys[i])
		}
		return lists, err
	}, client.Shared())
	cachedScan = client.Cacheable("scan", func(tx *client.Tx, keys []string) ([][]int64, error) {
		lists := make([][]int64, len(keys))
		for row, err := range tx.Scan(client.Range{Start: slices.Min(keys), End: client.Key(slices.Max(keys)).End}) {
			if i := slices.Index(keys, row.Key); i >= 0 && err == nil {
				lists[i], err = decodeList(row.Key, row.Value)
			}
			if err != nil {
				return nil, err
			}
		}
		return lists, nil
	})
)

// newCacheable is a bank that reads through those, in transfers too, and whose audits
// may be stale, so that they have old results to choose from.
func newCacheable(time.Time) Workload {
	return &bank{prefix: "cacheable/", stale: true, read: func(c *Client, tx *client.Tx, keys []string) ([][]int64, error) {
		if c.oneIn(4) {
			return cachedScan(tx, keys)
		}
		return cachedLists(tx, keys)
	}}
}
