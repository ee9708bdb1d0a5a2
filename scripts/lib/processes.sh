# shellcheck shell=bash
# shellcheck disable=SC2154,SC2034 # cluster.sh sets and uses these variables
# How cluster.sh starts, finds and stops its nodes.

command_of() {
	case $1 in '' | *[!0-9]*) return 0 ;; esac
	if [ -r /proc/self/cmdline ]; then
		tr '\0' ' ' 2>/dev/null <"/proc/$1/cmdline" || true
	else
		ps -ww -o command= -p "$1" || true
	fi
}

pid_of() { cat "$dir/$1.pid" 2>/dev/null || true; }

is_running() {
	case $(command_of "$(pid_of "$1")") in
	*"@$tag --name $1 "*) return 0 ;;
	*) return 1 ;;
	esac
}

# running [ROLE] lists the nodes that run.
running() {
	local name
	for name in $(names "${1:-}"); do
		if is_running "$name"; then echo "$name"; fi
	done
}

port_in_use() { (exec 3<>"/dev/tcp/$host/$1") 2>/dev/null; }

# busy_port FIRST prints one of a node's ports that is in use, or fails.
busy_port() {
	local port
	for ((port = $1; port < $1 + ports_per_node; port++)); do
		if port_in_use "$port"; then echo "$port" && return; fi
	done
	return 1
}

# Checking first keeps nodes from joining another cluster that has these ports.
need_port() {
	local port first advice="stop what is listening there"
	first=$(port_of "$1")
	[ -f "$dir/founded" ] || advice="$advice, or set RAMDUR_BASE_PORT"
	if port=$(busy_port "$first"); then
		die "port $port, for $1, is in use; $advice"
	fi
}

launch() {
	local name=$1 program=vnode other join=() pid
	local flags=(--name "$name" --listen "$(addrs "$name")" --redis-listen "$(addr_of "$name" redis)" --http-listen "$(addr_of "$name" http)")
	if is_secure; then flags+=(--tls-cert "$dir/certs/node.pem" --tls-key "$dir/certs/node-key.pem" --tokens-file "$dir/certs/tokens"); fi
	for other in $(names core); do
		[ "$other" = "$name" ] || join+=("$other")
	done
	if [ -f "$dir/founded" ] && [ ${#join[@]} -gt 0 ]; then
		flags+=(--join "$(addrs "${join[@]}")")
	fi
	case $name in
	core*) program=coreserver flags+=(--data-dir "$dir/$name") ;;
	cache*) flags+=(--cache-only) ;;
	esac

	# With a process group of its own, the node outlives the terminal and its Ctrl-C.
	set -m
	(
		trap '' HUP
		exec -a "$program@$tag" "$bin/$program" "${flags[@]}"
	) </dev/null >>"$dir/$name.log" 2>&1 &
	pid=$!
	set +m
	disown "$pid" 2>/dev/null || true
	echo "$pid" >"$dir/$name.pid"
	launched="$launched $name"
	until is_running "$name"; do
		kill -0 "$pid" 2>/dev/null || die_with_log "$name"
		sleep 0.02
	done
}

die_with_log() {
	say "cluster.sh: $1 has exited. The end of $dir/$1.log:"
	tail -n 5 "$dir/$1.log" >&2
	exit 1
}

# await CHECK NAME... repeats a check until it succeeds, while the nodes run.
await() {
	local check=$1 name problem deadline=$((SECONDS + start_seconds))
	shift
	until problem=$("$check" "$@" 2>&1); do
		for name in "$@"; do
			is_running "$name" || die_with_log "$name"
		done
		[ "$SECONDS" -lt "$deadline" ] || die "gave up after $start_seconds s; see the logs in $dir. $problem"
		sleep 0.05
	done
}

serving() {
	local IFS=,
	"$bin/durclient" --addr "$(addrs "$@")" --timeout 2s status --wait "$*" >/dev/null
}

listening() { port_in_use "$(port_of "$1")"; }

has_majority() { [ $((2 * $(running core | wc -l))) -gt $(($(names core | wc -l))) ]; }

# end SIGNAL NAME... signals nodes together, and waits until they have exited.
end() {
	local signal=$1 name signalled='' deadline=$((SECONDS + stop_seconds))
	shift
	for name in "$@"; do
		if is_running "$name"; then
			kill "-$signal" "$(pid_of "$name")" 2>/dev/null || true
			signalled="$signalled $name"
		fi
	done
	for name in $signalled; do
		while is_running "$name"; do
			if [ "$SECONDS" -ge "$deadline" ]; then
				[ "$signal" != KILL ] || die "$name (PID $(pid_of "$name")) does not exit"
				say "$name has not stopped in $stop_seconds s; killing it"
				end KILL "$name"
			fi
			sleep 0.05
		done
		# A dying process loses its name a moment before its sockets.
		while listening "$name" && [ "$SECONDS" -lt "$deadline" ]; do sleep 0.05; done
	done
	for name in "$@"; do rm -f "$dir/$name.pid"; done
}

# A verb that fails takes back the processes that it started, and the node that it added.
finish() {
	local status=$?
	trap '' INT TERM HUP
	if [ "$status" != 0 ]; then
		# shellcheck disable=SC2086 # names have no spaces
		end KILL $launched
		if [ -n "$added" ]; then
			grep -v "^$added " "$dir/nodes" >"$dir/nodes.new" && mv "$dir/nodes.new" "$dir/nodes"
		fi
	fi
	unlock
	exit "$status"
}
