package replica

import (
	"context"
	"encoding/hex"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/net/wire"
)

var key = []byte("k")

func TestOnlyTheNextEpochChangesTheConfiguration(t *testing.T) {
	n := testNode(t)
	owners := func(epoch uint64, names ...string) []byte {
		return OwnershipPayload(&cluster.Ownership{Epoch: epoch, Owners: names})
	}
	members := func(epoch uint64, last cluster.CoreID) cluster.Entry {
		e := n.next(0)
		e.Members = &cluster.Membership{Epoch: epoch, LastID: last}
		return e
	}
	n.apply(n.next(0, owners(1, "a", "b"), owners(1, "b", "a")))
	n.apply(members(2, 7))
	config := n.Applied().Config
	if !slices.Equal(config.Ownership.Owners, []string{"a", "b"}) || config.Members.LastID != 7 || !reflect.DeepEqual(*config, n.state.Config) {
		t.Fatalf("the configuration is %+v, and the store has %+v", *config, n.state.Config)
	}

	n.apply(n.next(0, owners(0, "c", "c"), owners(1, "c", "c"), owners(3, "c", "c"), owners(2, "c"), owners(2, "c", "c", "c")))
	for _, epoch := range []uint64{1, 2, 4} {
		n.apply(members(epoch, 9))
	}
	if got := n.Applied().Config; got != config || !slices.Equal(got.Ownership.Owners, []string{"a", "b"}) {
		t.Errorf("stale changes made it %+v", *got)
	}
}

func TestDeadlinesComeFromLogTimeWhichNeverGoesBack(t *testing.T) {
	n := testNode(t)
	n.apply(n.next(1000))
	n.apply(n.next(0))
	n.apply(n.next(400, put(1, kv.Write{Key: key, TTL: 5})))
	if now, deadline := n.Applied().Time, n.rows["k"].Deadline; now != 1000 || deadline != 1005 {
		t.Errorf("log time is %d and the deadline %d; want 1000 and 1005", now, deadline)
	}
}

func TestAResendIsAppliedOnce(t *testing.T) {
	n := testNode(t)
	first := put(1, kv.Write{Key: key, Value: []byte("1")})
	n.apply(n.next(1, first, put(2, kv.Write{Key: key, Value: []byte("2")}), first))
	if got, want := n.decisions[2], (Decision{kv.TxnID{1}, kv.Verdict{Outcome: kv.Duplicate, Version: 1}}); got != want || string(n.rows["k"].Value) != "2" {
		t.Errorf("the resend got %+v, and left %q", got, n.rows["k"].Value)
	}
}

// The horizon is compared between nodes, so its steps are part of the log format.
func TestHorizonStepsAreFixed(t *testing.T) {
	n := testNode(t)
	var got []kv.Version
	for i := range 23 {
		n.apply(n.next(kv.Time(time.Hour+time.Duration(i)*history/16), put(byte(i), kv.Write{Key: key})))
		got = append(got, n.Applied().Horizon)
	}
	if want := append(make([]kv.Version, 17), 1, 1, 3, 3, 5, 5); !slices.Equal(got, want) {
		t.Errorf("the horizon went %v, want %v", got, want)
	}
}

func TestWhatCannotBeAppliedIsNotPublished(t *testing.T) {
	good := put(1, kv.Write{Key: key})
	for want, spoil := range map[string]func(*node, *cluster.Entry){
		"entry 3: it does not follow entry 1": func(_ *node, e *cluster.Entry) { e.Index++ },
		"entry 1: it does not follow entry 1": func(_ *node, e *cluster.Entry) { e.Index-- },
		"a command of kind 9":                 func(_ *node, e *cluster.Entry) { e.Payloads = append(e.Payloads, []byte{0x92, 9, 0}) },
		"ends in the middle":                  func(_ *node, e *cluster.Entry) { e.Payloads = append(e.Payloads, good[:len(good)-1]) },
		"disk on fire":                        func(n *node, _ *cluster.Entry) { n.commitErr = errors.New("disk on fire") },
	} {
		n := testNode(t)
		e := n.next(1, good)
		spoil(n, &e)
		if err := n.Apply([]cluster.Entry{e}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		if n.Applied().Index != 1 || len(n.decisions) > 0 || len(n.rows) > 0 {
			t.Errorf("%s: something of the entry can be seen", want)
		}
	}
}

func TestAReplicaWithoutStateRefuses(t *testing.T) {
	n := blankNode(t)
	_, _, stateErr := n.State()
	_, windowErr := n.WindowAfter(0)
	for _, err := range []error{stateErr, windowErr, n.Apply([]cluster.Entry{n.next(1)})} {
		if wire.CodeOf(err) != wire.CodeUnavailable {
			t.Errorf("got %v, want unavailable", err)
		}
	}
}

func TestAFailedRestoreChangesNothing(t *testing.T) {
	source, n := testNode(t), testNode(t)
	source.apply(source.next(1, put(1, kv.Write{Key: key})))
	before := n.Applied()
	for _, window := range [][]kv.WindowChunk{nil, {{Records: []byte{0x94}}}} {
		if n.Restore(&source.state, chunks(window), func(int) { t.Error("the store was told to go on") }) == nil {
			t.Errorf("the window %v was accepted", window)
		}
	}
	if n.Applied() != before || n.skips != 1 {
		t.Errorf("the replica moved to %+v", n.Applied())
	}
}

func TestWindowAfterIsTooOldBehindTheFloor(t *testing.T) {
	n := testNode(t)
	n.apply(n.next(1, put(1, kv.Write{Key: key})))
	n.apply(n.next(kv.Time(2*history), put(2, kv.Write{Key: key})))
	if _, err := n.WindowAfter(0); !errors.Is(err, kv.ErrTooOld) {
		t.Errorf("behind the floor: %v", err)
	}
	if chunk, err := n.WindowAfter(1); err != nil || chunk.Last != 2 {
		t.Errorf("at the floor: up to %d, %v", chunk.Last, err)
	}
}

func TestAwaitVersion(t *testing.T) {
	n := testNode(t)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	done := make(chan error, 1)
	go func() { done <- n.AwaitVersion(ctx, 2) }()
	n.apply(n.next(1, put(1, kv.Write{Key: key})))
	n.apply(n.next(1, put(2, kv.Write{Key: key})))
	if err := <-done; err != nil {
		t.Error(err)
	}
	if cancel(); wire.CodeOf(n.AwaitVersion(ctx, 3)) != wire.CodeUnavailable {
		t.Error("a version that was never applied was not reported as unavailable")
	}
}

func TestDigestsTellDifferentStatesApart(t *testing.T) {
	digest := func(payload []byte) wire.Digest {
		n := testNode(t)
		n.apply(n.next(1, payload, CheckPayload(1)))
		return n.digest(1)
	}
	base := digest(put(1, kv.Write{Key: key}))
	if digest(put(2, kv.Write{Key: key})).Window == base.Window {
		t.Error("the window's contents are not in the digest")
	}
	if digest(OwnershipPayload(&cluster.Ownership{Epoch: 1, Owners: []string{"a", "b"}})).Config == base.Config {
		t.Error("the partition map is not in the digest")
	}
}

func TestSlowChecksAreBoundedAndHoldUpNothing(t *testing.T) {
	n := testNode(t)
	n.hold = make(chan struct{})
	for check := range uint64(maxChecks + 1) {
		n.apply(n.next(1, CheckPayload(check)))
	}
	if _, err := n.Replica.Digest(0); wire.CodeOf(err) != wire.CodeUnavailable {
		t.Errorf("the oldest check is still there: %v", err)
	}
	if digest, err := n.Replica.Digest(1); digest.Done || err != nil {
		t.Errorf("a check in progress gave %+v, %v", digest, err)
	}
	n.Close()
	if _, err := n.Replica.Digest(1); !errors.Is(err, context.Canceled) {
		t.Errorf("after Close: %v", err)
	}
}

var payloads = map[string][]byte{
	"9200" + "95c41001000000000000000000000000000000" + "00" + "90" + "9195c4016bc40176c20500" + "90": put(1, kv.Write{Key: key, Value: []byte("v"), TTL: 5}),
	"9201" + "920192a161a0": OwnershipPayload(&cluster.Ownership{Epoch: 1, Owners: []string{"a", ""}}),
	"9202" + "07":           CheckPayload(7),
}

func TestPayloadFormats(t *testing.T) {
	for want, payload := range payloads {
		if got := hex.EncodeToString(payload); got != want {
			t.Errorf("the payload is %s, want %s", got, want)
		}
	}
}

// A payload that passed the leader's check and could not be applied would stop every node.
func FuzzPayload(f *testing.F) {
	for _, payload := range payloads {
		f.Add(payload)
	}
	check := NewPayloadCheck()
	f.Fuzz(func(t *testing.T, payload []byte) {
		n := testNode(t)
		checkErr, applyErr := check(payload), n.Apply([]cluster.Entry{n.next(1, payload, payload)})
		if (checkErr == nil) != (applyErr == nil) {
			t.Fatalf("the check says %v, and Apply %v", checkErr, applyErr)
		}
		if version := n.Applied().Version; version > 1 {
			t.Fatalf("two copies made %d versions", version)
		}
		blankNode(t).restore(n.state, n.window, n.rows)
	})
}
