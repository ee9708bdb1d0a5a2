#!/usr/bin/env bash
# Measures RAM-DUR beside etcd, Redis and a release of its own; see docs/performance.md,
# or --help. It needs Linux and redis-server, and builds the rest into bin/compare/.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
bin=$root/bin/compare

# Two of the flags decide what has to be built.
release='' systems='' previous=''
for arg; do
	case $previous in --release | --systems) arg=$previous=$arg ;; esac
	case $arg in
		--release=*) release=${arg#*=} ;;
		--systems=*) systems+=,${arg#*=} ;;
	esac
	previous=$arg
done

# A commit never changes, so it is built once for all checkouts.
build_release() {
	local commit tree
	if ! commit=$(git -C "$root" rev-parse --quiet --verify --end-of-options "$release^{commit}"); then
		echo "compare: --release $release is not a commit of this repository" >&2
		exit 1
	fi
	tree=${XDG_CACHE_HOME:-$HOME/.cache}/ramdur/compare/$commit
	mkdir -p "$tree"
	(
		flock 9
		if [[ ! -e $tree/built ]]; then
			git -C "$root" archive "$commit" | tar -x -C "$tree"
			go -C "$tree" build -buildvcs=false -o bin/ ./cmd/coreserver ./cmd/vnode
			touch "$tree/built"
		fi
	) 9>"$tree/lock"
	ln -sfn "$tree/bin" "$bin/release"
}

go -C "$root" build -o "$bin/" ./cmd/coreserver ./cmd/vnode
if [[ -n $release ]]; then
	build_release
fi
go -C "$root/bench" build -o "$bin/" ./cmd/...
if [[ -z $systems || $systems == *,e* ]]; then
	go -C "$root/bench" build -o "$bin/etcd" go.etcd.io/etcd/server/v3
fi
exec "$bin/compare" "$@"
