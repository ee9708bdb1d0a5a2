#!/usr/bin/env bash
# Builds release archives of static commands, and their checksums.
#
#   scripts/release.sh [OS/ARCH...]
#
# The default is Linux and macOS on amd64 and arm64. They go to $RAMDUR_DIST, by
# default dist in the checkout.
set -euo pipefail
unset CDPATH

targets=("$@")
[ $# -gt 0 ] || targets=(linux/amd64 linux/arm64 darwin/amd64 darwin/arm64)
for target in "${targets[@]}"; do
	if ! [[ $target =~ ^(linux|darwin)/(amd64|arm64)$ ]]; then
		echo "release.sh: '$target' is not linux or darwin, a slash, and amd64 or arm64" >&2
		exit 2
	fi
done
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
mkdir -p "${RAMDUR_DIST:=$root/dist}"
dist=$(cd "$RAMDUR_DIST" && pwd)
cd "$root"
version=$(git describe --tags --always --dirty)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CGO_ENABLED=0

scripts/build.sh "$work/native" -trimpath
mkdir "$work/completions"
for command in coreserver vnode durclient; do
	for shell in bash zsh fish; do
		"$work/native/$command" completion "$shell" >"$work/completions/$command.$shell"
	done
done

archives=()
for target in "${targets[@]}"; do
	name=ramdur-$version-${target/\//-}
	GOOS=${target%/*} GOARCH=${target#*/} scripts/build.sh "$work/$name/bin" -trimpath
	cp -R README.md LICENSE docs deploy "$work/completions" "$work/$name/"
	mkdir "$work/$name/scripts"
	cp -R scripts/cluster.sh scripts/image.sh scripts/lib "$work/$name/scripts/"
	tar -C "$work" -czf "$dist/$name.tar.gz" "$name"
	archives+=("$name.tar.gz")
	echo "$dist/$name.tar.gz"
done

cd "$dist"
if command -v sha256sum >/dev/null; then
	sha256sum "${archives[@]}" >SHA256SUMS
else
	shasum -a 256 "${archives[@]}" >SHA256SUMS
fi
