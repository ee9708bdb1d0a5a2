#!/usr/bin/env bash
# Measures RAM-DUR beside etcd and Redis; see docs/performance.md, or --help.
# It needs Linux and redis-server, and builds the rest into bin/compare/.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/bin/compare

go -C "$root" build -o "$bin/" ./cmd/coreserver ./cmd/vnode
go -C "$root/bench" build -o "$bin/" ./cmd/...
go -C "$root/bench" build -o "$bin/etcd" go.etcd.io/etcd/server/v3
exec "$bin/compare" "$@"
