#!/usr/bin/env bash
# Follows the README's instructions for installing from a git URL, outside the
# checkout, and runs what they produce. The argument is a scratch directory.
set -euo pipefail
repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
mkdir -p "$1/app"
scratch=$(cd "$1" && pwd)
commit=$(git -C "$repo" rev-parse HEAD)

git init -q --bare "$scratch/ramdur.git"
git -C "$repo" push -q "$scratch/ramdur.git" HEAD:refs/heads/main
git -C "$scratch/ramdur.git" symbolic-ref HEAD refs/heads/main

# Git is told where the module's path leads, and may use no other transport.
export GOPRIVATE=github.com/ramdur/ramdur GOBIN="$scratch/bin" GIT_ALLOW_PROTOCOL=file
export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$scratch/ramdur.git.insteadOf" GIT_CONFIG_VALUE_0=https://github.com/ramdur/ramdur

cd "$scratch/app"
go install "github.com/ramdur/ramdur/cmd/...@$commit"

# The program is the README's own example.
go mod init example.com/app
{
	printf '%s\n' 'package main' 'import ("context"; "errors"; "github.com/ramdur/ramdur/client")' \
		'func main() { if err := run(context.Background()); err != nil { panic(err) } }' 'func run(ctx context.Context) error {'
	# shellcheck disable=SC2016 # the backquotes are Markdown's
	sed -n '/^```go$/,/^```$/{/^```$/q;/^```/!p;}' "$repo/README.md"
	echo '}'
} >main.go
go get "github.com/ramdur/ramdur/client@$commit"

"$GOBIN/coreserver" --data-dir "$scratch/data" --listen 127.0.0.1:0 2>"$scratch/core.log" &
core=$!
trap 'kill "$core"; wait "$core"' EXIT
addr=
for _ in $(seq 300); do
	addr=$(sed -n 's/.*msg="core started".* addr=\([^ ]*\).*/\1/p' "$scratch/core.log")
	[ -z "$addr" ] || break
	sleep 0.1
done
[ -n "$addr" ] || {
	cat "$scratch/core.log" >&2
	exit 1
}
sed -i.bak "s/127.0.0.1:7400/$addr/" main.go
go build -o app .
if go version -m app | grep -E 'raft|pebble|memberlist'; then
	echo "a program that imports the client links the modules above" >&2
	exit 1
fi

"$GOBIN/vnode" --version
"$GOBIN/durclient" --addr "$addr" put alice 100
./app
[ "$("$GOBIN/durclient" --addr "$addr" get bob)" = 10 ]
echo "the commands and the README's program work outside the checkout"
