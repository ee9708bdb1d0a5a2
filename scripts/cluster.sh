#!/usr/bin/env bash
# Runs a RAM-DUR cluster on this machine; see usage below. It signals only the
# processes that it started and removes only the files that it made. It keeps to
# what bash 3.2, the version in macOS, can do.
set -euo pipefail
unset CDPATH

usage() {
	cat <<END
Usage: $0 VERB

  up [--cores 3] [--vnodes 3]   build, and start a new cluster or the existing one
     [--secure]                 a new one with TLS and tokens
  add-vnode, add-cache          add an owning or a cache-only vnode; print its name
  stop NAME, kill NAME          send SIGTERM or SIGKILL, and wait for the exit
  start NAME                    start a node again
  addr NAME [redis|http]        print a node's address
  status [--json]               describe the nodes
  down                          stop every node and keep the data
  destroy                       stop every node and remove the data

  RAMDUR_DIR         data, NAME.pid and NAME.log (default: .cluster in the checkout)
  RAMDUR_BASE_PORT   the first port of a new cluster (default: 7400)
  RAMDUR_BIN         where to build the commands (default: bin in the checkout)
END
}

readonly host=127.0.0.1
readonly ports_per_node=3 # its own, then Redis, then HTTP
readonly start_seconds=120 stop_seconds=30 lock_seconds=300

say() { printf '%s\n' "$*" >&2; }

die() {
	say "cluster.sh: $*"
	exit 1
}

bad_usage() {
	say "cluster.sh: $*"
	say "Run '$0 help' for usage."
	exit 2
}

absolute() {
	case $1 in
	/*) printf '%s\n' "$1" ;;
	*) printf '%s\n' "$PWD/$1" ;;
	esac
}

# check_number WHAT VALUE LEAST MOST
check_number() {
	local digits='^(0|[1-9][0-9]{0,5})$'
	if ! [[ $2 =~ $digits ]] || [ "$2" -lt "$3" ] || [ "$2" -gt "$4" ]; then
		bad_usage "$1 is '$2'; it must be a number from $3 to $4"
	fi
}

build() {
	# A release archive has the commands and no source.
	[[ -f $root/go.mod || ! -x $bin/coreserver ]] || return 0
	command -v go >/dev/null || die "go is not on the PATH; install Go from https://go.dev/dl/"
	say "Building into $bin"
	"$root/scripts/build.sh" "$bin" >&2 || die "the build failed, so nothing was started"
}

need_commands() { [[ -x $bin/coreserver && -x $bin/vnode && -x $bin/durclient ]] || build; }

# --- Verbs ---

# plan CORES VNODES gives the vnodes the first ports, so that the base port is one.
plan() {
	local i port=${RAMDUR_BASE_PORT:-7400}
	for ((i = 1; i <= $2; i++, port += ports_per_node)); do echo "vnode$i $port"; done
	for ((i = 1; i <= $1; i++, port += ports_per_node)); do echo "core$i $port"; done
}

# try_transaction commits through one node and reads through another.
try_transaction() {
	local writer=$1 reader=${2:-$1} key="cluster.sh/check/$$.$RANDOM" value="written through $1" got
	local via=("$bin/durclient" --direct --timeout 30s --addr)
	printf 'absent %s\nput %s "%s"\n' "$key" "$key" "$value" | "${via[@]}" "$(addrs "$writer")" txn || die "cannot commit through $writer"
	got=$("${via[@]}" "$(addrs "$reader")" get "$key") || got=
	"${via[@]}" "$(addrs "$writer")" del "$key" || die "cannot remove the key $key through $writer"
	[ "$got" = "$value" ] || die "$reader did not return what was committed through $writer"
	say "Committed a key through $writer, read it through $reader, and removed it."
}

print_next_steps() {
	local first client=$bin/durclient
	first=$(addrs "$1")
	printf -v client %q "${client#"$PWD"/}"
	say "
The cluster is up, with its data and logs in $dir. Next:
"
	if [ "$first" != "${callers_addr:-$host:7400}" ]; then say "  export RAMDUR_ADDR=$first"; fi
	if is_secure; then say "  export RAMDUR_TLS_CA=$(printf %q "$RAMDUR_TLS_CA") RAMDUR_TOKEN_FILE=$(printf %q "$RAMDUR_TOKEN_FILE")"; fi
	say "  $client put greeting hello
  $client get greeting
  $client shell
  $client bench --prefix bench/
  $(printf %q "$0") down

Redis clients: $(addr_of "$1" redis). Status page: http$(! is_secure || echo s)://$(addr_of "$1" http)/"
}

# shellcheck disable=SC2046 # names have no spaces
verb_up() {
	local cores='' vnodes='' secure='' flag value name
	while [ $# -gt 0 ]; do
		case $1 in
		--cores=* | --vnodes=*) flag=${1%%=*} value=${1#*=} ;;
		--cores | --vnodes) flag=$1 value=${2:-} && shift ;;
		--secure) flag=$1 secure=yes ;;
		*) bad_usage "up takes --cores N, --vnodes N and --secure, not '$1'" ;;
		esac
		case $flag in
		--cores) cores=$value && check_number "$flag" "$value" 1 15 ;;
		--vnodes) vnodes=$value && check_number "$flag" "$value" 0 64 ;;
		esac
		shift
	done
	check_number RAMDUR_BASE_PORT "${RAMDUR_BASE_PORT:-7400}" 1 $((65536 - ports_per_node * (${cores:-3} + ${vnodes:-3})))
	claim_dir
	lock
	read_tag
	build

	if [ ! -f "$dir/founded" ]; then
		end KILL core1
		plan "${cores:-3}" "${vnodes:-3}" >"$dir/nodes"
		if [ -n "$secure" ]; then "$bin/durclient" certs "$dir/certs" 2>/dev/null || die "cannot make certificates in $dir/certs"; fi
		use_credentials
	elif [ -n "$secure" ] && ! is_secure; then
		die "the cluster in $dir was made without --secure; destroy it, or set RAMDUR_DIR and RAMDUR_BASE_PORT for another"
	else
		say "Bringing back the cluster in $dir"
		if [ -n "$cores$vnodes" ]; then say "It keeps the nodes that it has; --cores and --vnodes are for a new cluster."; fi
	fi
	for name in $(names); do is_running "$name" || need_port "$name"; done
	if [ ! -f "$dir/founded" ]; then
		launch core1
		await serving core1
		: >"$dir/founded"
	fi
	for name in $(names core) $(names 'vnode|cache'); do is_running "$name" || launch "$name"; done
	await serving $(names)

	try_transaction $(names 'vnode|cache') $(names core)
	"$bin/durclient" --addr "$(addrs $(names))" status
	print_next_steps $(names)
}

verb_add() {
	local role=$1 number port
	need_cluster
	lock
	has_majority || die "most cores are not running; start them with '$0 up'"
	need_commands
	number=$(names "$role" | awk -v role="$role" '{ n = substr($1, length(role) + 1) + 0; if (n > most) most = n } END { print most + 1 }')
	port=$(awk -v step="$ports_per_node" '$2 > most { most = $2 } END { print most + step }' "$dir/nodes")
	while busy_port "$port" >/dev/null; do port=$((port + ports_per_node)); done
	[ $((port + ports_per_node)) -le 65536 ] || die "there is no port left above those of the cluster"
	added=$role$number
	echo "$added $port" >>"$dir/nodes"
	launch "$added"
	await serving "$added"
	say "$added serves at $host:$port"
	echo "$added"
}

verb_start() {
	need_node "$1"
	lock
	if is_running "$1"; then
		say "$1 is already running"
		return
	fi
	need_commands
	need_port "$1"
	launch "$1"
	if has_majority; then
		await serving "$1"
		say "$1 serves at $(addrs "$1")"
	else
		await listening "$1"
		say "$1 has started, and will serve once most cores are running"
	fi
}

# verb_end SIGNAL NAME
verb_end() {
	need_node "$2"
	lock
	local outcome="is not running"
	if is_running "$2"; then outcome="has exited"; fi
	end "$1" "$2"
	say "$2 $outcome"
}

verb_addr() {
	case ${2:-} in
	'' | redis | http) need_node "$1" ;;
	*) bad_usage "addr takes redis or http after the name, not '$2'" ;;
	esac
	addr_of "$@"
}

verb_status() {
	case ${1:---json} in --json) ;; *) bad_usage "status takes --json, not '$1'" ;; esac
	need_cluster
	local name up=()
	for name in $(names); do
		if is_running "$name"; then
			up+=("$name")
		else
			say "$name is not running"
		fi
	done
	[ ${#up[@]} -gt 0 ] || die "the cluster is down; bring it back with '$0 up'"
	need_commands
	"$bin/durclient" --addr "$(addrs "${up[@]}")" status "$@"
}

# shellcheck disable=SC2046 # names have no spaces
stop_all() {
	lock
	read_tag
	end "$1" $(names 'vnode|cache')
	end "$1" $(names core)
}

verb_down() {
	if [ -f "$marker" ]; then
		stop_all TERM
		say "The cluster is down. Its data stays in $dir; '$0 up' brings it back."
	else
		say "There is no cluster in $dir."
	fi
}

verb_destroy() {
	if [ ! -f "$marker" ]; then
		[ ! -e "$dir" ] || [ -z "$(ls -A "$dir")" ] || die "$dir was not made by this script, so nothing was removed; check RAMDUR_DIR"
		say "There is no cluster in $dir."
		return
	fi
	stop_all KILL
	local name origin
	for name in $(names core); do rm -rf "${dir:?}/$name"; done
	rm -f "$dir"/{core,vnode,cache}{[0-9],[0-9][0-9],[0-9][0-9][0-9]}.{log,pid} "$dir/founded" "$dir/nodes" "$dir/nodes.new"
	rm -f "$dir"/certs/{{ca,node}{,-key}.pem,{read,write,admin}.token,tokens}
	rmdir "$dir/certs" 2>/dev/null || true
	unlock
	if [ "$(ls -A "$dir")" != "${marker##*/}" ]; then
		say "Removed the cluster. $dir stays, since it holds other files."
		return
	fi
	origin=$(cat "$marker")
	rm "$marker"
	[ "$origin" != created ] || rmdir "$dir"
	say "Removed the cluster in $dir."
}

# arguments GIVEN LEAST MOST FORM
arguments() { (($1 >= $2 && $1 <= $3)) || bad_usage "write $0 $4"; }

main() {
	local self=${BASH_SOURCE[0]} verb=${1:-}
	while [ -L "$self" ]; do self=$(cd "$(dirname "$self")" && absolute "$(readlink "$self")"); done
	root=$(cd "$(dirname "$self")/.." && pwd)
	# shellcheck source=scripts/lib/state.sh
	source "$root/scripts/lib/state.sh"
	# shellcheck source=scripts/lib/processes.sh
	source "$root/scripts/lib/processes.sh"
	dir=$(absolute "${RAMDUR_DIR:-$root/.cluster}")
	bin=$(absolute "${RAMDUR_BIN:-$root/bin}")
	marker=$dir/.ramdur-cluster
	callers_addr=${RAMDUR_ADDR:-} tag='' locked='' launched='' added=''
	# The servers read every flag from the environment too. Most, like
	# RAMDUR_MAX_MEMORY, are the user's to set; these would change who a node is.
	unset RAMDUR_ADDR RAMDUR_JOIN RAMDUR_ADVERTISE RAMDUR_CACHE_ONLY
	unset RAMDUR_TLS_CA RAMDUR_TLS_CERT RAMDUR_TLS_KEY RAMDUR_TOKEN RAMDUR_TOKEN_FILE RAMDUR_TOKENS RAMDUR_TOKENS_FILE
	use_credentials
	trap finish EXIT
	trap 'exit 130' INT TERM HUP

	[ $# = 0 ] || shift
	case $verb in
	up) verb_up "$@" ;;
	add-vnode | add-cache) arguments $# 0 0 "$verb" && verb_add "${verb#add-}" ;;
	start) arguments $# 1 1 "start NAME" && verb_start "$1" ;;
	stop) arguments $# 1 1 "stop NAME" && verb_end TERM "$1" ;;
	kill) arguments $# 1 1 "kill NAME" && verb_end KILL "$1" ;;
	addr) arguments $# 1 2 "addr NAME [redis|http]" && verb_addr "$@" ;;
	status) arguments $# 0 1 "status [--json]" && verb_status "$@" ;;
	down) arguments $# 0 0 down && verb_down ;;
	destroy) arguments $# 0 0 destroy && verb_destroy ;;
	help | -h | --help) usage ;;
	'') usage >&2 && exit 2 ;;
	*) bad_usage "unknown verb '$verb'" ;;
	esac
}

main "$@"
