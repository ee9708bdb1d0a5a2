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

# The release's library is linked as this module.
module=github.com/ramdur/released
rename=(sed -e "s|github.com/ramdur/ramdur|$module|")

# Builds the servers of $commit in $tree, and then renames its module, so that the driver
# can link its library beside the checkout's. That is done once for all checkouts.
unpack_release() {
	mkdir -p "$tree"
	(
		flock 9
		if [[ ! -e $tree/ready ]]; then
			git -C "$root" archive "$commit" | tar -x -C "$tree"
			go -C "$tree" build -buildvcs=false -o bin/ ./cmd/coreserver ./cmd/vnode
			find "$tree" -name '*.go' -exec "${rename[@]}" -i {} +
			# It requires nothing, so it changes the version of no peer's client.
			printf 'module %s\n%s\n' "$module" "$(grep '^go ' "$tree/go.mod")" >"$tree/go.mod"
			touch "$tree/ready"
		fi
	) 9>"$tree/lock"
	ln -sfn "$tree/bin" "$bin/release"
}

# Builds the driver with the library in $tree; see bench/internal/released.
build_with_release() {
	local dial=$root/bench/internal/released/released.go
	"${rename[@]}" -e 's|/internal/rig/workload"|/workload"|' "$dial" >"$bin/released.overlay"
	"${rename[@]}" "$root/internal/rig/workload/store.go" >"$bin/store.overlay"
	printf '{"Replace": {"%s": "%s", "%s": "%s"}}\n' \
		"$dial" "$bin/released.overlay" "$tree/workload/store.go" "$bin/store.overlay" >"$bin/overlay.json"
	cp "$root/bench/go.mod" "$bin/release.mod"
	cp "$root/bench/go.sum" "$bin/release.sum"
	go mod edit -require "$module@v0.0.0" -replace "$module=$tree" "$bin/release.mod"
	go -C "$root/bench" build -modfile "$bin/release.mod" -overlay "$bin/overlay.json" \
		-ldflags "-X github.com/ramdur/ramdur/bench/internal/released.Commit=$commit" -o "$bin/" ./cmd/...
}

go -C "$root" build -o "$bin/" ./cmd/coreserver ./cmd/vnode
if [[ -z $release ]]; then
	go -C "$root/bench" build -o "$bin/" ./cmd/...
elif commit=$(git -C "$root" rev-parse --quiet --verify --end-of-options "$release^{commit}"); then
	tree=${XDG_CACHE_HOME:-$HOME/.cache}/ramdur/compare/$commit
	unpack_release
	build_with_release
else
	echo "compare: --release $release is not a commit of this repository" >&2
	exit 1
fi
if [[ -z $systems || $systems == *,e* ]]; then
	go -C "$root/bench" build -o "$bin/etcd" go.etcd.io/etcd/server/v3
fi
exec "$bin/compare" "$@"
