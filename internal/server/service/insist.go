package service

import (
	"context"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/retry"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/server/replica"
)

type localAnswer struct {
	verdict kv.Verdict
	err     error
}

type localClient chan localAnswer

func (l localClient) decided(verdict *kv.Verdict) { l <- localAnswer{verdict: *verdict} }
func (l localClient) Fail(err error)              { l <- localAnswer{err: err} }

// Commit commits a transaction of this node's own.
func (s *Service) Commit(ctx context.Context, txn *kv.Txn) (kv.Verdict, error) {
	return s.commit(ctx, txn, nil, s.turns.blocking(txn))
}

// commit commits a transaction, with the links that follow it in a chain, once inTheWay has
// ended, if that is not nil.
func (s *Service) commit(ctx context.Context, txn *kv.Txn, links []kv.Trial, inTheWay hold) (kv.Verdict, error) {
	answer, payload := make(localClient, 1), replica.ChainPayload(&kv.Chain{Head: kv.Trial{Txn: *txn}, Links: links})
	if len(links) > 0 { // they have been changed since they were read, and the leader checks only what it is sent
		if err := replica.NewPayloadCheck()(payload); err != nil {
			return kv.Verdict{}, wire.AsError(err)
		}
	}
	if err := s.commits.submit(txn, links, payload, inTheWay, answer); err != nil {
		return kv.Verdict{}, err
	}
	select {
	case a := <-answer:
		return a.verdict, a.err
	case <-ctx.Done():
		return kv.Verdict{}, ctx.Err()
	}
}

// Insist is Commit again and again, until it learns what became of the transaction or a time
// has passed. Only an error of CodeUnknown leaves that open.
func (s *Service) Insist(until time.Time, txn *kv.Txn) (kv.Verdict, error) {
	return s.insist(until, txn, nil, s.turns.blocking(txn), func() {})
}

// insist calls doubt once the verdict of some copy is lost.
func (s *Service) insist(until time.Time, txn *kv.Txn, links []kv.Trial, inTheWay hold, doubt func()) (kv.Verdict, error) {
	size := 0
	for i := range txn.Writes {
		size += len(txn.Writes[i].Value)
	}
	ctx, cancel := context.WithTimeout(s.ctx, max(0, time.Until(until))+time.Second+wire.Allowance(size))
	defer cancel()
	failures := -1
	verdict, inDoubt, err := retry.Commit(func() (kv.Verdict, error) { return s.commit(ctx, txn, links, inTheWay) }, func(failure error, inDoubt bool) error {
		// One that is not in doubt is better made anew, from a later snapshot.
		if failures++; !inDoubt || ctx.Err() != nil || !s.Pause(until, failures) {
			return failure
		}
		doubt()
		return nil
	})
	if inDoubt {
		return verdict, wire.Errorf(wire.CodeUnknown, "%v", err)
	}
	return verdict, err
}

// Pause backs off after some failures, and reports whether to try again.
func (s *Service) Pause(until time.Time, failures int) bool {
	if time.Now().After(until) {
		return false
	}
	select {
	case <-s.ctx.Done():
		return false
	case <-time.After(retry.AfterFailure.Delay(failures)):
		return true
	}
}
