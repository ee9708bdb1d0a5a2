package broadcast

import (
	"time"
)

const (
	// A batch of pipelineCount payloads follows an uncommitted entry, and so does any
	// batch once that entry has been out for pipelineAfter, up to pipelineDepth entries.
	pipelineCount = 40
	pipelineAfter = 10 * time.Millisecond
	pipelineDepth = 4
	// With crowdSize writers or more, a batch waits for them for up to gatherRounds
	// times as long as a commit takes, and at most maxGather.
	crowdSize    = 4
	gatherRounds = 2
	maxGather    = 5 * time.Millisecond
)

// pace decides when the leader makes its next entry. An entry costs every node a
// fixed amount, an fsync among it, that dwarfs the cost of a payload. So payloads
// gather while an entry is uncommitted and, where there are many writers, for a little
// longer. A few writers never wait, and the wait shrinks with the time of a commit.
type pace struct {
	proposedAt, committedAt time.Time
	round                   time.Duration // from the one to the other, on average
	// sent is the payloads proposed since all were committed, and writers how many
	// were then sent or waiting.
	sent, writers int
}

func (p *pace) proposed(now time.Time, payloads int) { p.proposedAt, p.sent = now, p.sent+payloads }

// committed notes that every entry is committed.
func (p *pace) committed(now time.Time, waiting int) {
	if p.sent > 0 {
		p.round += (min(now.Sub(p.proposedAt), maxGather) - p.round) / 8
	}
	p.committedAt, p.writers, p.sent = now, p.sent+waiting, 0
}

// wait returns how much longer to hold back some payloads, with inFlight entries uncommitted.
func (p *pace) wait(now time.Time, payloads int, inFlight uint64) time.Duration {
	switch {
	case inFlight >= pipelineDepth:
		return time.Hour // a commit comes first
	case payloads >= pipelineCount:
		return 0
	case inFlight > 0:
		return p.proposedAt.Add(pipelineAfter).Sub(now)
	case p.writers < crowdSize || payloads >= p.writers:
		return 0
	}
	return p.committedAt.Add(min(gatherRounds*p.round, maxGather)).Sub(now)
}
