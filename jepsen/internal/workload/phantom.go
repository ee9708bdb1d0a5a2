package workload

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/ramdur/ramdur/client"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
)

// phantomOp scans a room, which is a prefix, and may then take the next seat in it
// under a new key. It reads nothing but the range, so only the certification of
// ranges keeps two guests out of one seat.
type phantomOp struct {
	span
	Room int64 `json:"room"`
	// Guest is 0 for a strict scan that takes no seat.
	Guest int64 `json:"guest,omitempty"`
	// Seen lists the guests found, by seat; Seats lists their seats.
	Seen  []int64 `json:"seen"`
	Seats []int64 `json:"seats"`
	Final bool    `json:"final,omitempty"`
}

func (op phantomOp) String() string {
	return op.describe("room %d had guests %v in seats %v; new guest: %d", op.Room, op.Seen, op.Seats, op.Guest)
}

type phantom struct {
	journal[phantomOp]
	rooms  *window
	guests atomic.Int64
}

func newPhantom(time.Time) Workload { return &phantom{rooms: newWindow(3, 12)} }

func roomPrefix(room int64) string { return keyName("phantom/", room) + "/" }

func (op *phantomOp) scan(tx *client.Tx, opts ...client.ScanOption) error {
	var rows [][2]int64
	for row, err := range tx.Scan(client.Prefix(roomPrefix(op.Room)), opts...) {
		if err != nil {
			return err
		}
		seat, err := decodeList(row.Key, row.Value)
		if err != nil {
			return err
		}
		guest, err := strconv.ParseInt(strings.TrimPrefix(row.Key, roomPrefix(op.Room)), 10, 64)
		if err != nil {
			return fmt.Errorf("key %s is not in room %d", row.Key, op.Room)
		}
		rows = append(rows, [2]int64{number(seat), guest})
	}
	slices.SortFunc(rows, func(a, b [2]int64) int { return slices.Compare(a[:], b[:]) })
	op.Seats, op.Seen = nil, nil
	for _, row := range rows {
		op.Seats, op.Seen = append(op.Seats, row[0]), append(op.Seen, row[1])
	}
	return nil
}

func (p *phantom) Step(ctx context.Context, c *Client) {
	var opts []client.ScanOption
	if c.oneIn(2) {
		opts = append(opts, client.Reverse())
	}
	write := !c.Reader && !c.oneIn(4)
	op := phantomOp{Room: p.rooms.pick(c, write)}
	if !write {
		op.span = c.attempt(Read, func() error {
			return c.DB.View(ctx, func(tx *client.Tx) error { return op.scan(tx, opts...) }, client.Strict())
		})
		p.add(op)
		return
	}
	op.Guest = p.guests.Add(1)
	op.span = c.attempt(Update, func() error {
		return c.once(ctx, func(tx *client.Tx) error {
			if err := op.scan(tx, opts...); err != nil {
				return err
			}
			c.dawdle(ctx)
			return putList(tx, keyName(roomPrefix(op.Room), op.Guest), int64(len(op.Seen)+1))
		})
	})
	p.add(op)
}

func (p *phantom) Finish(ctx context.Context, c *Client) error {
	for room := range p.rooms.count() {
		op, began := phantomOp{Room: room, Final: true}, c.Meter.Now()
		if err := Insist(ctx, func() error {
			return c.DB.View(ctx, func(tx *client.Tx) error { return op.scan(tx) }, client.Strict())
		}); err != nil {
			return err
		}
		op.span = c.succeededSince(began)
		p.add(op)
	}
	return nil
}

// Check wants every scan to find seats 1 to n taken once each, by the guests whose
// commits allow it.
func (p *phantom) Check() (check verdict.Check) {
	var seen coverage
	for _, ops := range groups(p.ops, func(op phantomOp) (int64, time.Duration) { return op.Room, op.Ended }) {
		for _, op := range ops {
			if seen.count(op.span, op.Guest != 0, op.Final); op.ok() {
				checkRoom(&check, op, ops)
			}
		}
	}
	seen.conclude(&check)
	return check
}

func checkRoom(check *verdict.Check, scan phantomOp, ops []phantomOp) {
	for i, seat := range scan.Seats {
		if seat != int64(i+1) {
			check.Anomaly("phantom", scan.Ended, "a seat is empty or taken twice\n%v", scan)
			break
		}
	}
	for _, op := range ops {
		found := slices.Contains(scan.Seen, op.Guest)
		switch {
		case op.Guest == 0 || op.Guest == scan.Guest:
		case found && op.failed():
			check.Anomaly("failed-write-applied", scan.Ended, "a guest is there although the commit failed\n%v\n%v", op, scan)
		case !found && op.ok() && op.Ended < scan.Began:
			check.Anomaly("missed-row", scan.Ended, "a scan missed a guest who was seated before it began\n%v\n%v", op, scan)
		}
	}
}
