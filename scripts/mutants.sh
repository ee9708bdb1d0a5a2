#!/usr/bin/env bash
# Breaks the product in one way at a time, and requires the tests to notice.
#
#   scripts/mutants.sh [--quick] [NAME...]
#
# jepsen/mutants/README.md describes the mutants. Each is built through an overlay,
# so the checkout is never changed. --quick leaves out the runs on real processes.
#
# Exit status: 0 every mutant was caught by all that should catch it; 1 one survived;
# 2 there is no answer, as when a mutant no longer applies or compiles, or the
# unbroken product fails.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

readonly simulation_seeds=300
# A run on real processes depends on timing, so a mutant gets more than one.
readonly harness_seeds=(1 2 3)

die() {
	echo "mutants: $*" >&2
	exit 2
}

quick=false
names=()
for arg; do
	case $arg in
	--quick) quick=true ;;
	-*) die "usage: scripts/mutants.sh [--quick] [NAME...]" ;;
	*) names+=("$arg") ;;
	esac
done
if [ ${#names[@]} = 0 ]; then
	for path in jepsen/mutants/*.mutant; do
		names+=("$(basename "$path" .mutant)")
	done
fi

work=$(mktemp -d)
keep=false
trap 'if $keep; then echo "the logs are in $work" >&2; else rm -rf "$work"; fi' EXIT

# field NAME KEY prints what a mutant's file gives for KEY.
field() { sed -n "s/^$2: //p" "jepsen/mutants/$1.mutant"; }

# prepare NAME writes the mutant's source and overlay.
prepare() {
	local name=$1 file find text
	[[ $name =~ ^[a-z0-9-]+$ && -f jepsen/mutants/$name.mutant ]] || die "there is no mutant $name in jepsen/mutants"
	if grep -Ev '^(#.*|(file|find|replace|test|harness): .+|simulation: yes)$' "jepsen/mutants/$name.mutant" >&2; then
		die "$name: the lines above are not understood"
	fi
	[ -n "$(field "$name" test)$(field "$name" simulation)$(field "$name" harness)" ] || die "$name: nothing is meant to catch it"
	file=$(field "$name" file) find=$(field "$name" find)
	[[ -f $file && -n $find ]] || die "$name: it needs the file to change and the text to find"
	text=$(<"$file")
	[[ $text == *"$find"* ]] || die "$name no longer applies: $file lacks: $find"
	[[ ${text#*"$find"} != *"$find"* ]] || die "$name is ambiguous: $file has more than one: $find"
	mkdir -p "$work/$name"
	printf '%s\n' "${text%%"$find"*}$(field "$name" replace)${text#*"$find"}" >"$work/$name/mutant.go"
	# The go command resolves the first path against the working directory.
	printf '{"Replace": {"%s": "%s"}}\n' "$file" "$work/$name/mutant.go" >"$work/$name/overlay.json"
}

build_tests() { go test -c -vet=off -ldflags='-s -w' -o "$work/vnode.test" "$@" ./vnode; }

# run_test LOG PATTERN prints the exit status of the matching tests.
run_test() {
	local status=0
	"$work/vnode.test" -test.run "^($2)\$" -test.v -test.timeout 10m -seeds "$simulation_seeds" >"$1" 2>&1 || status=$?
	echo "$status"
}

# run_harness DIR SEED ARG... prints the exit status of a run.
run_harness() {
	local status=0
	"$work/jepsen" run --out "$1" --seed "$2" "${@:3}" >"$1.log" 2>&1 || status=$?
	echo "$status"
}

baseline() {
	local name test flags runs=0 args tests=(TestSimulation)
	for name in "${names[@]}"; do
		test=$(field "$name" test)
		[ -z "$test" ] || tests+=("$test")
	done
	build_tests || die "the unbroken product does not compile"
	keep=true
	[ "$(run_test "$work/baseline.log" "$(IFS='|' && echo "${tests[*]}")")" = 0 ] || die "the unbroken product fails its tests"
	for test in "${tests[@]}"; do
		grep -q "^--- PASS: $test " "$work/baseline.log" || die "package vnode has no test $test"
	done
	if ! $quick; then
		go build -o "$work/jepsen" ./jepsen/cmd/jepsen || die "the harness does not compile"
		while read -r flags; do
			read -ra args <<<"$flags"
			runs=$((runs + 1))
			[ "$(run_harness "$work/baseline-$runs" "${harness_seeds[0]}" "${args[@]}")" = 0 ] ||
				die "the unbroken product does not pass: jepsen run $flags"
		done < <(for name in "${names[@]}"; do field "$name" harness; done | sort -u)
	fi
	keep=false
}

# Each judge prints a cell of the table. A crash or a time-out is not a catch.

judge_test() {
	local log=$work/$1/test.log
	case $(run_test "$log" "$2") in
	0) echo SURVIVED ;;
	1) grep -q "^--- FAIL: $2 " "$log" && echo caught || echo ERROR ;;
	*) echo ERROR ;;
	esac
}

judge_simulation() {
	local log=$work/$1/simulation.log witness
	if [ "$(run_test "$log" TestSimulation)" = 0 ]; then
		echo SURVIVED
		return
	fi
	witness=$(sed -nE 's/.*(seed [0-9]+), at [^ ]+ (wrong [a-z]+):.*/\2, \1/p' "$log" | sed -n 1p)
	echo "${witness:-ERROR}"
}

judge_harness() {
	local seed out args kinds cell=SURVIVED
	read -ra args <<<"$2"
	# The library is a part of the harness, so that is built with the mutant too.
	go build -overlay "$work/$1/overlay.json" -o "$work/jepsen" ./jepsen/cmd/jepsen || die "the harness does not compile with $1"
	for seed in "${harness_seeds[@]}"; do
		out=$work/$1/run-$seed
		case $(run_harness "$out" "$seed" --overlay "$work/$1/overlay.json" "${args[@]}") in
		0) continue ;;
		1)
			# Only what a workload's history shows counts.
			kinds=$(sed -nE 's/^    ([^ ]+) \([0-9]+ found\):.*/\1/p' "$out/summary.txt" |
				grep -Evx 'node-died|unclean-stop|no-progress|unexpected-error|replicas-differ' | sort -u | paste -sd ' ' -) || true
			if [ -n "$kinds" ]; then
				echo "$kinds, seed $seed"
				return
			fi
			;;
		esac
		cell=ERROR
	done
	echo "$cell"
}

row() { printf '%-21s %-9s %-26s %s\n' "$@"; }

for name in "${names[@]}"; do
	prepare "$name"
done
baseline
row MUTANT TEST SIMULATION HARNESS
row '(unbroken)' passes "passes $simulation_seeds seeds" "$($quick && echo 'not run' || echo passes)"

status=0
for name in "${names[@]}"; do
	overlay=$work/$name/overlay.json test=$(field "$name" test) flags=$(field "$name" harness)
	cells=(- - -)
	go build -overlay "$overlay" "./$(dirname "$(field "$name" file)")" || die "$name does not compile"
	if [ -n "$test$(field "$name" simulation)" ]; then
		build_tests -overlay "$overlay" || die "the tests do not compile with $name"
	fi
	[ -z "$test" ] || cells[0]=$(judge_test "$name" "$test")
	[ -z "$(field "$name" simulation)" ] || cells[1]=$(judge_simulation "$name")
	if [ -n "$flags" ]; then
		cells[2]='not run'
		$quick || cells[2]=$(judge_harness "$name" "$flags")
	fi
	row "$name" "${cells[@]}"
	case ${cells[*]} in
	*ERROR*) status=2 keep=true ;;
	*SURVIVED*) status=$((status > 1 ? status : 1)) keep=true ;;
	esac
done
exit "$status"
