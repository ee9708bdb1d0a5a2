#!/usr/bin/env bash
# Brings up deploy/compose.yaml under a name of its own, harms it while a client
# increments a counter, and requires every acknowledged increment to be there.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

project=ramdur-ci-$$
network=${project}_default
work=$(mktemp -d)
export RAMDUR_IMAGE=$project RAMDUR_PORT='' RAMDUR_REDIS_PORT='' RAMDUR_HTTP_PORT='' # any free ports

tool=(docker compose)
"${tool[@]}" version >/dev/null 2>&1 || tool=(docker-compose)
compose() { "${tool[@]}" --project-name "$project" --file deploy/compose.yaml "$@"; }

finish() {
	local status=$?
	touch "$work/stop"
	wait
	[ "$status" = 0 ] || compose logs --no-color --tail 30 >&2
	docker rm --force "$project-client" >/dev/null 2>&1 || true
	compose down --volumes --timeout 1 >/dev/null 2>&1 || true
	docker rmi "$project" >/dev/null 2>&1 || true
	rm -rf "$work"
	exit "$status"
}
trap finish EXIT

fail() {
	echo "compose.sh: $*" >&2
	exit 1
}

# eventually COMMAND... repeats a command for up to two minutes.
eventually() {
	local deadline=$((SECONDS + 120))
	until "$@"; do
		[ "$SECONDS" -lt "$deadline" ] || fail "still not so: $*"
		sleep 0.3
	done
}

client() { docker exec "$project-client" durclient --addr vnode1:7400,vnode2:7400,core1:7400,core2:7400 --timeout 60s "$@"; }
settle() { client status --wait core1,core2,core3,vnode1,vnode2,vnode3 >/dev/null; }
leader() { client --json status | sed -E 's/.*"leader":"([^"]*)".*/\1/'; }
address() { docker inspect --format '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' "$(compose ps -q "$1")"; }
count() { grep -c "^$1\$" "$work/outcomes" || true; }
has_counted() { [ "$(count 0)" -ge "$1" ]; }
progress() { eventually has_counted $(($(count 0) + 3)); }
has_caches() { [ "$(client status | grep -c ' cache .* ready ')" = "$1" ]; }
all_healthy() { ! compose ps -q | xargs docker inspect --format '{{.State.Health.Status}}' | grep -qvx healthy; }

scripts/image.sh "$project"
compose up --detach 2>"$work/up.log" || fail "$(cat "$work/up.log")"
# txn waits for input, which keeps a container alive to run the client in.
docker run --detach --interactive --name "$project-client" --network "$network" --no-healthcheck "$project" durclient txn >/dev/null
eventually settle
client put greeting hello
touch "$work/outcomes"
until [ -e "$work/stop" ]; do
	status=0
	client incr counter >/dev/null || status=$?
	echo "$status" >>"$work/outcomes"
done &
progress

old=$(leader)
echo "cutting off the leader, $old"
docker network disconnect "$network" "$(compose ps -q "$old")"
progress
[ "$(leader)" != "$old" ] || fail "$old still leads"
docker network connect --alias "$old" "$network" "$(compose ps -q "$old")"
settle

for container in $(compose ps -q); do
	echo "restarting $(docker inspect --format '{{.Name}}' "$container")"
	docker restart "$container" >/dev/null
	settle
	progress
done

echo "giving a core and a vnode new addresses"
before="$(address core3) $(address vnode3)"
compose stop core3 vnode3 2>/dev/null
compose up --detach --no-deps --no-recreate --scale cache=3 cache 2>/dev/null # they take the old ones
compose start core3 vnode3 2>/dev/null
for node in core3 vnode3; do
	[[ " $before " != *" $(address "$node") "* ]] || fail "$node has an old address"
done
settle
eventually has_caches 3
progress
compose up --detach --no-deps --no-recreate --scale cache=1 cache 2>/dev/null
eventually has_caches 1
progress

touch "$work/stop"
wait
eventually all_healthy
eventually client verify
total=$(client get counter) acknowledged=$(count 0) unknown=$(count 4)
echo "the counter is $total, after $acknowledged increments that were acknowledged and $unknown unknown"
((total >= acknowledged && total <= acknowledged + unknown)) || fail "the total is wrong"
[ "$(client get greeting)" = hello ] || fail "the first key is lost"
