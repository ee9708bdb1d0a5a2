package redis

import (
	"bytes"
	"cmp"
	"fmt"
	"sync"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
	"github.com/ramdur/ramdur/internal/server/service"
)

// renewPeriod is how often watches are brought up to date, so that they can last longer
// than the certification window, from which they learn of writes.
const renewPeriod = 250 * time.Millisecond

// watches is the keys that a connection watches.
type watches struct {
	node  *service.Service
	first []byte
	size  int
	began kv.Time // in the log

	mu sync.Mutex
	// since has, for each key, a version up to which it is unchanged.
	since map[string]kv.Version
	// reported says that an attempt has begun since touched was set.
	touched, reported bool
	renewal           *time.Timer // nil once they have ended
}

// bytes takes nil for no watches.
func (w *watches) bytes() int {
	if w == nil {
		return 0
	}
	return w.size
}

func watch(c *conn, cmd *command, args [][]byte) error {
	if c.multi != nil {
		return replyError("ERR WATCH inside MULTI is not allowed")
	}
	// A write that was acknowledged before the WATCH must not count as a change.
	node, began := c.executor.node, time.Now()
	at, err := node.Fresh(c.arrived, 0)
	for failures := 0; err != nil && node.Pause(began.Add(c.executor.patience), failures); failures++ {
		at, err = node.Fresh(c.arrived, 0)
	}
	if c.watches == nil {
		c.watches = &watches{node: node, began: at.Time, first: bytes.Clone(args[1][:min(len(args[1]), kv.MaxKeyBytes)]), since: map[string]kv.Version{}}
	}
	if err = c.watches.add(args[1:], at.Version, cmp.Or(cmd.checkKeys(args), err)); err == nil {
		c.reply.Status("OK")
	}
	return err
}

// add takes the error, if any, of the command so far. After an error EXEC does not go ahead,
// for a pipeline may already have sent it.
func (w *watches) add(keys [][]byte, version kv.Version, err error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	for i := 0; i < len(keys) && err == nil; i++ {
		if _, watched := w.since[string(keys[i])]; watched {
			continue
		}
		if size := w.size + sizeOf(keys[i:i+1]); size > maxCommandBytes || len(w.since) == kv.MaxTxnKeys {
			err = fmt.Errorf("the set of watched keys is %w for one transaction", kv.ErrTooLarge)
		} else {
			w.since[string(keys[i])], w.size = version, size
		}
	}
	if w.touched = w.touched || err != nil; w.renewal == nil {
		w.renewal = time.AfterFunc(renewPeriod, w.renew)
	}
	return err
}

func (w *watches) renew() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.renewal != nil && !w.touched {
		w.advance()
		w.renewal.Reset(renewPeriod)
	}
}

// advance returns the keys for which the window no longer goes back far enough.
func (w *watches) advance() (unsure [][]byte) {
	for key, version := range w.since {
		written, through, err := w.node.WrittenSince([]byte(key), version)
		if w.since[key], w.touched = through, w.touched || written; err != nil {
			unsure = append(unsure, []byte(key))
		}
	}
	return unsure
}

// changed reports whether a key has been written. If not, t will conflict with a write.
func (w *watches) changed(t *service.Draft) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, key := range w.advance() {
		// What a key holds says since when, unless it is missing.
		w.touched = w.touched || t.Stored(key).From > w.since[string(key)]
	}
	t.Outdated, w.reported = t.Outdated || w.touched && !w.reported, w.touched
	for key := range w.since {
		if _, written := t.Written([]byte(key)); written || w.touched {
			return true
		}
	}
	for key := range w.since {
		// To expire is to change, also before the delete has come.
		if deadline := t.Stored([]byte(key)).Deadline; !t.Sees(deadline) && deadline >= w.began {
			return true
		}
	}
	return w.touched
}

// unwatch ends the connection's watches, and returns them.
func (c *conn) unwatch() *watches {
	w := c.watches
	if c.watches = nil; w != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.renewal.Stop()
		w.renewal = nil
	}
	return w
}

func unwatch(c *conn, _ *command, _ [][]byte) error {
	c.unwatch()
	c.reply.Status("OK")
	return nil
}
