package broadcast

// Space is what free disk space means for a node.
type Space struct {
	// RetainBytes replaces the Config's.
	RetainBytes int64
	// Full says that no majority has room to grow. The node only passes that on.
	Full bool
	// Short keeps the node from taking a state transfer.
	Short bool
	// Aside keeps it from adding to its log, and has it hand over the leadership.
	Aside bool
}

// SetSpace tells the node how the disks stand.
func (n *Node) SetSpace(space Space) {
	if before := n.space.Swap(&space); before.Full != space.Full {
		n.step(n.wakeFeeds)
	}
}

// DiskFull returns Full as it was last set.
func (n *Node) DiskFull() bool { return n.space.Load().Full }

// DiskFull returns that of the core being followed.
func (f *Follower) DiskFull() bool { return f.diskFull.Load() }
