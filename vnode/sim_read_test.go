package vnode

import "github.com/ramdur/ramdur/internal/data/kv"

const (
	simOwnerTimeout = 20 * ms
	simCoreTimeout  = 30 * ms
)

// simRead is a read on a vnode, in the steps that reader.Read takes.
type simRead struct {
	node *simVnode
	// st stays the same if the node starts again meanwhile.
	st       *state
	life     int
	key      []byte
	snapshot kv.Version
	// answer gets an item that is not Answered if the read fails.
	answer func(kv.Item)
}

// simFetch is a fetch with the reads that have joined it.
type simFetch struct {
	*fetch
	owner   string
	joiners []*simRead
}

// read leaves it to lookup to say when it must wait, as the path for hits does.
func (n *simVnode) read(key []byte, snapshot kv.Version, answer func(kv.Item)) {
	r := &simRead{node: n, st: n.state(), life: n.life, key: key, snapshot: snapshot, answer: answer}
	switch item := r.st.lookup(key, snapshot); item.Presence {
	case kv.Unanswered:
		n.w.note(evReadWaited, &n.host, key, snapshot)
		n.blocked = append(n.blocked, func() { n.read(key, snapshot, answer) })
	case kv.NotHeld:
		r.fetch(true)
	case kv.Present, kv.Absent:
		r.finish(evHit, item)
	}
}

func (n *simVnode) serve(key []byte, snapshot kv.Version, answer func(kv.Item)) {
	if item := n.state().serve(key, snapshot); item.Presence != kv.Unanswered {
		answer(item)
		return
	}
	n.w.note(evServeWaited, &n.host, key, snapshot)
	n.blocked = append(n.blocked, func() { n.serve(key, snapshot, answer) })
}

func (r *simRead) note(e event) { r.node.w.note(e, &r.node.host, r.key, r.snapshot) }

func (r *simRead) finish(e event, item kv.Item) {
	r.note(e)
	r.node.w.oracle.checkRead(&r.node.host, r.key, r.snapshot, item)
	r.answer(item)
}

func (r *simRead) owner() string {
	return r.node.replica.Applied().Config.Ownership.Owners[r.st.scheme.Of(r.key)]
}

func (r *simRead) fetch(mayJoin bool) {
	n, w := r.node, r.node.w
	begun, joined := r.st.beginFetch(r.key, mayJoin)
	if joined {
		r.note(evJoined)
		n.fetches[begun].joiners = append(n.fetches[begun].joiners, r)
		return
	}
	f := &simFetch{fetch: begun, owner: r.owner()}
	n.fetches[begun] = f

	askedCore := false
	askCore := func(why event) {
		if !askedCore && !f.ended {
			askedCore = true
			r.note(why)
			r.askCore(f)
		}
	}
	for _, owner := range w.vnodes {
		if owner.name != f.owner || owner == n {
			continue
		}
		w.after(&n.host, simOwnerTimeout, func() { askCore(evOwnerTimeout) })
		w.send(&n.host, &owner.host, func() {
			if !owner.serving() {
				return
			}
			owner.serve(r.key, r.snapshot, func(item kv.Item) {
				r.reply(&owner.host, func() {
					if item.Answered() {
						r.take(f, evFromOwner, item)
					} else {
						askCore(evNotHeld)
					}
				})
			})
		})
		return
	}
	r.askCore(f)
}

func (r *simRead) reply(from *host, deliver func()) {
	r.node.w.send(from, &r.node.host, func() {
		if r.node.life == r.life {
			deliver()
		}
	})
}

func (r *simRead) askCore(f *simFetch) {
	n, w := r.node, r.node.w
	core := pick(w, w.cores...)
	w.after(&n.host, simCoreTimeout, func() { r.abandon(f, evAbandoned) })
	w.send(&n.host, &core.host, func() {
		core.whenApplied(r.snapshot, func(tooOld bool) {
			if tooOld {
				r.reply(&core.host, func() { r.abandon(f, evReadTooOld) })
				return
			}
			item := core.read(r.key, r.snapshot)
			r.reply(&core.host, func() { r.take(f, evFromCore, item) })
		})
	})
}

// take gives the state every reply, however late: dropping it is the state's job.
func (r *simRead) take(f *simFetch, e event, item kv.Item) {
	late := f.ended
	if r.st.finishFetch(f.fetch, item); late {
		if !f.reply.Answered() {
			r.note(evLateReply)
		}
		return
	}
	if !item.Newest {
		r.note(evSuperseded)
	} else if item.Until < f.applied {
		r.note(evLagging)
	}
	if _, next := r.node.w.oracle.history.find(r.key, f.applied); next != 0 && next <= r.st.version() {
		r.note(evOvertaken)
	}
	if r.owner() != f.owner {
		r.note(evMovedInFetch)
	}
	r.finish(e, item)
	r.ended(f)
}

func (r *simRead) abandon(f *simFetch, why event) {
	if !f.ended {
		r.note(why)
		r.st.abandonFetch(f.fetch)
		r.answer(kv.Item{})
		r.ended(f)
	}
}

func (r *simRead) ended(f *simFetch) {
	n := r.node
	delete(n.fetches, f.fetch)
	n.fit(r.st)
	for _, j := range f.joiners {
		n.w.after(&n.host, n.w.upTo(ms), func() {
			if item := j.st.afterJoin(f.fetch, j.key, j.snapshot); item.Answered() {
				j.finish(evHit, item)
			} else {
				j.note(evJoinMissed)
				j.fetch(false)
			}
		})
	}
}
