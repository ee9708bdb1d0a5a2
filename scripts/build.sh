#!/usr/bin/env bash
# Builds the three commands, with the commit in their --version.
#
#   scripts/build.sh DIR [FLAG...]
#
# DIR is absolute, or relative to the checkout. The flags are for go build.
set -euo pipefail
unset CDPATH
cd "$(dirname "${BASH_SOURCE[0]}")/.."
out=${1:?usage: scripts/build.sh DIR [FLAG...]}

stamp=
if [ -e .git ] && commit=$(git rev-parse HEAD 2>/dev/null); then
	package=github.com/ramdur/ramdur/internal/sys/buildinfo
	stamp="-X $package.commit=$commit -X $package.version=$(git describe --tags --always --dirty)"
fi
go build -ldflags "$stamp" -o "$out/" "${@:2}" ./cmd/coreserver ./cmd/vnode ./cmd/durclient
