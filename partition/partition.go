// Package partition maps keys to partitions and plans which vnode owns each.
// It does no I/O, and every result depends on the arguments alone.
//
// The package is a part of the servers. Applications use package client.
package partition

import (
	"slices"
	"sort"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Scheme is a cluster's fixed division of the keys, by hash or by range.
type Scheme struct {
	count  int
	splits []string
}

// NewScheme returns the scheme that checked settings describe.
func NewScheme(s *cluster.Settings) Scheme { return Scheme{count: s.Partitions, splits: s.Splits} }

// Count returns the number of partitions.
func (s Scheme) Count() int { return s.count }

// Of returns the partition that holds key.
func (s Scheme) Of(key []byte) int {
	if len(s.splits) == 0 {
		return int(kv.Hash(key) % uint64(s.count))
	}
	return sort.Search(len(s.splits), func(i int) bool { return s.splits[i] > string(key) })
}

// Rebalance returns the owner of each partition once the partitions are spread
// evenly over vnodes. No even spread moves fewer of them away from current.
// Without vnodes every partition has the owner "".
func Rebalance(current, vnodes []string) []string {
	next := make([]string, len(current))
	vnodes = slices.Compact(slices.Sorted(slices.Values(vnodes)))
	if len(vnodes) == 0 {
		return next
	}

	held := map[string]int{}
	for _, owner := range current {
		held[owner]++
	}
	// The remainder goes to those that hold the most, as they can keep it.
	slices.SortStableFunc(vnodes, func(a, b string) int { return held[b] - held[a] })
	room := map[string]int{}
	for i, name := range vnodes {
		room[name] = len(current) / len(vnodes)
		if i < len(current)%len(vnodes) {
			room[name]++
		}
	}

	for p, owner := range current {
		if room[owner] > 0 {
			room[owner]--
			next[p] = owner
		}
	}
	for p := range next {
		if next[p] == "" {
			for room[vnodes[0]] == 0 {
				vnodes = vnodes[1:]
			}
			room[vnodes[0]]--
			next[p] = vnodes[0]
		}
	}
	return next
}
