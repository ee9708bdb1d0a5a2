package service

import (
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// DiskFull reports whether the cluster refuses growth.
func (s *Service) DiskFull() bool { return s.log.DiskFull() }

// admit says why a transaction must be kept out of the log, if it must.
func (s *Service) admit(txn *kv.Txn) error {
	applied, full := s.cfg.Replica.Applied(), s.DiskFull()
	if txn.Expires != 0 && applied.Format() < cluster.Format2 {
		return s.lacksFormat2()
	}
	for i := range txn.Writes {
		switch w := &txn.Writes[i]; {
		case full && !w.Delete:
			return wire.Errorf(wire.CodeDiskFull, "no majority of the cores has free disk space, so only deletes are taken; delete keys or free some space")
		case w.Deadline.Before(applied.Time) && w.Deadline > s.Now().Add(kv.ClockSlack): // it would be dropped
			return wire.Errorf(wire.CodeUnavailable, "the cluster's clock is %v ahead of that of %s, and past a deadline that has yet to come",
				time.Duration(applied.Time-s.Now()).Round(time.Second), s.name)
		}
	}
	return nil
}

// lacksFormat2 is the error of a node that is behind the end of an upgrade.
func (s *Service) lacksFormat2() error {
	return wire.Errorf(wire.CodeUnavailable, "%s has not reached format 2, which this transaction needs; see `durclient upgrade finish`", s.name)
}
