package core

import "github.com/ramdur/ramdur/internal/data/cluster"

// StoredBytes returns the size of every key and value that the database holds,
// whether or not a snapshot can still see it.
func (c *Core) StoredBytes() (total int, err error) {
	m := &machine{ctx: c.member.Load().server.Context(), db: c.storage.db}
	err = m.Export(func(*cluster.State) error { return nil }, func(chunk []byte) error {
		total += len(chunk)
		return nil
	})
	return total, err
}
