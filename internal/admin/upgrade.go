package admin

import (
	"context"

	"github.com/ramdur/ramdur/internal/data/cluster"
	"github.com/ramdur/ramdur/internal/net/wire"
)

// Releases is Status with the cluster's format, and the newest that each node reads. That
// stays 0 for a node that could not be asked.
func (c Cluster) Releases(ctx context.Context) (*wire.Status, error) {
	status, err := c.Status(ctx)
	if err == nil && status.Format == 0 {
		c.completeFormat1(ctx, status)
	}
	return status, err
}

// FinishUpgrade moves the cluster to the newest format. A refusal has wire.CodeRefused.
func (c Cluster) FinishUpgrade(ctx context.Context) (cluster.Format, error) {
	c, err := c.pastFormat1(ctx)
	if err != nil {
		return 0, err
	}
	var format wire.Number
	err = c.ask(ctx, wire.OpUpgrade, wire.Empty{}, &format)
	return cluster.Format(format), err
}
