#!/usr/bin/env bash
# Builds the Docker image, from a checkout or from a Linux release archive. It
# pulls nothing.
#
#   scripts/image.sh [TAG]
set -euo pipefail
unset CDPATH
cd "$(dirname "${BASH_SOURCE[0]}")/.."

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
mkdir "$context/bin" "$context/data"
if [ -f go.mod ]; then
	CGO_ENABLED=0 GOOS=linux scripts/build.sh "$context/bin" -trimpath
else
	cp bin/coreserver bin/vnode bin/durclient "$context/bin/"
fi
chmod -R a+rX "$context/bin"
cp deploy/Dockerfile "$context/"
docker build --quiet --tag "${1:-ramdur}" "$context"
