# shellcheck shell=bash
# shellcheck disable=SC2154,SC2034 # cluster.sh sets and uses these variables
# cluster.sh's state directory.
#
# The marker says that the directory is this script's, and whether it made it.
# The file "nodes" has a line of NAME PORT for each node. The file "founded" says
# that core1 has created the cluster; until then "nodes" is only a plan.

claim_dir() {
	[ ! -f "$marker" ] || return 0
	local origin=found
	if [ ! -e "$dir" ]; then
		mkdir -p "$dir" || die "cannot create $dir; set RAMDUR_DIR to a place that you can write to"
		origin=created
	elif [ ! -d "$dir" ] || [ -n "$(ls -A "$dir")" ]; then
		die "$dir holds something that this script did not make; set RAMDUR_DIR to a new or empty directory"
	fi
	echo "$origin" >"$marker"
}

# Processes carry a tag of their directory in their name, by which is_running
# tells them from whatever has their PID later.
read_tag() { tag=cluster-$(cd "$dir" && pwd -P | cksum | cut -d' ' -f1); }

need_cluster() {
	if [ ! -f "$marker" ] || [ ! -f "$dir/founded" ]; then
		die "there is no cluster in $dir; start one with '$0 up'"
	fi
	read_tag
}

lock() {
	local holder deadline=$((SECONDS + lock_seconds))
	until ln -s "$$" "$dir/lock" 2>/dev/null; do
		[ -w "$dir" ] || die "cannot write to $dir"
		[ "$SECONDS" -lt "$deadline" ] || die "another cluster.sh is still at work in $dir; if none is, remove $dir/lock"
		holder=$(readlink "$dir/lock") || holder=
		case $(command_of "$holder") in
		*cluster.sh* | *"${0##*/}"*) sleep 0.1 ;;
		*) [ "$(readlink "$dir/lock")" != "$holder" ] || rm -f "$dir/lock" ;;
		esac
	done
	locked=yes
}

unlock() {
	[ -z "$locked" ] || rm -f "$dir/lock"
	locked=
}

# names [ROLE] lists nodes. Only well-formed names are listed, since they become paths.
# shellcheck disable=SC2120 # cluster.sh passes roles
names() {
	[ ! -f "$dir/nodes" ] || awk -v role="${1:-core|vnode|cache}" '$1 ~ "^(" role ")[0-9]+$" { print $1 }' "$dir/nodes"
}

port_of() { awk -v name="$1" '$1 == name { print $2 }' "$dir/nodes"; }

# addr_of NAME [redis|http]
addr_of() {
	case ${2:-} in
	redis) echo "$host:$(($(port_of "$1") + 1))" ;;
	http) echo "$host:$(($(port_of "$1") + 2))" ;;
	*) addrs "$1" ;;
	esac
}

is_secure() { [ -f "$dir/certs/tokens" ]; }

# The nodes and durclient take these from the environment.
use_credentials() {
	if is_secure; then export RAMDUR_TLS_CA=$dir/certs/ca.pem RAMDUR_TOKEN_FILE=$dir/certs/admin.token; fi
}

# addrs NAME... prints addresses with commas between.
addrs() {
	local name list=
	for name in "$@"; do
		list=${list:+$list,}$host:$(port_of "$name")
	done
	printf '%s\n' "$list"
}

need_node() {
	need_cluster
	local name
	for name in $(names); do
		[ "$name" != "$1" ] || return 0
	done
	bad_usage "no node is named '$1'; there are $(names | xargs)"
}
