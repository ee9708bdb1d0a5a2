#!/usr/bin/env bash
# Runs every fuzz target in the module, one after the other.
#
#   scripts/fuzz.sh [TIME [PACKAGE...]]
#
# TIME is for each target: a duration such as 30s or 5m (default 15s), or a number
# of inputs such as 1000x. An input that fails is saved under its package's
# testdata/fuzz, where `go test` replays it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

each=${1:-15s}
if ! [[ $each =~ ^(([0-9]+(ms|s|m|h))+|[0-9]+x)$ && $each =~ [1-9] ]]; then
	echo "usage: scripts/fuzz.sh [TIME [PACKAGE...]], where TIME is like 30s, 5m or 1000x" >&2
	exit 2
fi
packages=("${@:2}")
[ ${#packages[@]} -gt 0 ] || packages=(./...)

# The names of a package's targets come before its "ok" line.
if ! listing=$(go test -list '^Fuzz' "${packages[@]}"); then
	echo "$listing" >&2
	exit 1
fi
targets=$(awk '/^Fuzz/ { names[n++] = $1 } /^ok/ { for (i = 0; i < n; i++) print $2, names[i]; n = 0 }' <<<"$listing")
if [ -z "$targets" ]; then
	echo "there is no fuzz target in ${packages[*]}" >&2
	exit 1
fi

failed=()
while read -r package target; do
	printf '%s %s: ' "$package" "$target"
	# Minimising each new input for Go's default of a minute would use up a short run.
	if output=$(go test "$package" -run '^$' -fuzz "^$target\$" -fuzztime "$each" -fuzzminimizetime 100x 2>&1 </dev/null); then
		echo "ok, $(sed -n 's/.*execs: \([0-9]*\).*/\1/p' <<<"$output" | tail -n 1) inputs"
	else
		printf 'FAILED\n%s\n' "$output"
		failed+=("$package $target")
	fi
done <<<"$targets"

if [ ${#failed[@]} -gt 0 ]; then
	printf 'failed: %s\n' "${failed[@]}" >&2
	exit 1
fi
