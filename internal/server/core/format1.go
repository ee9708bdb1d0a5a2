package core

import (
	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
	"github.com/ramdur/ramdur/internal/sys/disk"
)

// standingOfFormat1 speaks for a core of the release of format 1, if it has a leader. That
// is enough to be given a new ID through it. It cannot take part in a regrouping.
func standingOfFormat1(peer *wire.Hello, roster *wire.Roster) *wire.Standing {
	core, listed := roster.Members.ByName(peer.Name)
	if peer.Reads != cluster.Format1 || peer.Role != cluster.RoleCore || !listed || roster.Leader == 0 {
		return nil
	}
	return &wire.Standing{Cluster: peer.Cluster, Core: core.ID, Addr: peer.Addr, Footing: wire.FootingLed, Members: roster.Members}
}

// stayedSinceFormat1 reports whether a directory that does not say where its core ran is
// where its own membership has it. One without state has not taken part anywhere.
func stayedSinceFormat1(id *disk.Identity, own *wire.Standing) bool {
	listed, _ := own.Members.ByID(id.Core)
	return id.Addr == "" && id.NextDisk == 0 && (listed.Addr == own.Addr || own.Last.Index == 0)
}
