#!/usr/bin/env bash
# Builds this machine's release archive, and runs the manual's examples as they are
# written, in the unpacked archive. The argument is a scratch directory.
set -euo pipefail
repo=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
mkdir -p "$1"
cd "$1"
scratch=$PWD

# blocks LANGUAGE PAGE prints a page's examples in one language.
blocks() { awk -v open="\`\`\`$1" '$0 == "```" { on = 0 } on; $0 == open { on = 1 }' "$repo/docs/$2.md"; }

RAMDUR_DIST=. "$repo/scripts/release.sh" "$(go env GOOS)/$(go env GOARCH)"
sha256sum --check SHA256SUMS
tar -xzf ramdur-*.tar.gz
cd ramdur-*/
release=$PWD
export PATH=$release/bin:$PATH
coreserver --version | grep "commit $(git -C "$repo" rev-parse HEAD)"
bash -n completions/durclient.bash
grep -q coreserver completions/coreserver.zsh

# The pages use the default ports, and must not talk to anything else that has them.
for port in {7400..7420} {7501..7510}; do
	if (exec 3<>"/dev/tcp/127.0.0.1/$port") 2>/dev/null; then
		echo "port $port is in use, and the manual's examples need it" >&2
		exit 1
	fi
done
trap '"$release/scripts/cluster.sh" destroy 2>/dev/null' EXIT

run_page() {
	echo "docs/$1.md"
	# shellcheck disable=SC2016 # it is expanded by the page's own shell
	{ echo 'trap '\''kill $(jobs -p) 2>/dev/null || true'\'' EXIT' && blocks sh "$1"; } >"$scratch/page.sh"
	bash -euxo pipefail "$scratch/page.sh" >"$scratch/page.log" 2>&1 || {
		tail -n 30 "$scratch/page.log" >&2
		exit 1
	}
}

for page in cli security; do run_page "$page"; done
scripts/cluster.sh up >/dev/null 2>&1
for page in redis monitoring; do run_page "$page"; done
mkdir "$scratch/files" "$scratch/operations" "$scratch/moves"
(cd "$scratch/files" && run_page import-export)
blocks go caching >"$scratch/caching.go"
go -C "$repo" run "$scratch/caching.go"
scripts/cluster.sh destroy
(cd "$scratch/operations" && run_page operations)
(cd "$scratch/moves" && run_page moves)
