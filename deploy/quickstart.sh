#!/usr/bin/env bash
# Builds Tactus, and runs TPC-C on a cluster of three nodes on this host.
set -euo pipefail
# shellcheck source=deploy/common.sh
source "$(dirname "$0")/common.sh"

usage() {
  cat <<EOF
Usage: $0 [--seconds 10] [--warehouses 3] [--port N]

Installs missing packages, builds Tactus into build/bin, starts three nodes and a coordinator,
runs TPC-C through the client library, checks the data, and stops and removes the cluster.
EOF
}

seconds=10
warehouses=3
port=
while (($# > 0)); do
  if [[ $1 == -h || $1 == --help ]]; then
    usage
    exit 0
  fi
  if [[ ! $1 =~ ^--(seconds|warehouses|port)$ || ! ${2:-} =~ ^[1-9][0-9]*$ ]]; then
    echo "${0##*/}: cannot understand: $1 ${2:-}" >&2
    usage >&2
    exit 2
  fi
  printf -v "${1#--}" %s "$2"
  shift 2
done

# Whether any TCP socket of this host is listening on one of the 50 ports from $1.
ports_taken() {
  local address state number
  while read -r _ address _ state _; do
    [[ $state == 0A ]] || continue
    number=$((16#${address##*:}))
    ((number < $1 || number >= $1 + 50)) || return 0
  done < <(cat /proc/net/tcp /proc/net/tcp6 2>/dev/null)
  return 1
}

build_programs build
bin=$ROOT/build/bin

if [[ -z $port ]]; then
  port=7450
  while ports_taken "$port"; do port=$((port + 50)); done
fi
# Not in /tmp, which may be in memory: a sync there would cost nothing and flatter the result.
dir=$(mktemp -d "$ROOT/build/quickstart.XXXXXX")
finish() {
  local status=$?
  if [[ -f $dir/cluster.toml ]]; then "$bin/tactus" down --dir "$dir" >/dev/null || status=1; fi
  if ((status == 0)); then rm -rf "$dir"; else echo "The logs are in $dir/logs." >&2; fi
  exit "$status"
}
trap finish EXIT
trap 'exit 130' INT TERM

say "Starting a coordinator and three nodes, with two copies of each partition"
"$bin/tactus" up --dir "$dir" --nodes 3 --replicas 2 --port "$port" >&2
say "Running TPC-C through the client library"
"$bin/tactus-bench" tpcc --cluster "127.0.0.1:$port" --warehouses "$warehouses" --seconds "$seconds"
say "Stopping the cluster"
"$bin/tactus" down --dir "$dir" >/dev/null

cat <<EOF

Try next:
  export PATH=$(printf %q "$bin"):\$PATH
  tactus up --dir ~/tactus-demo
  tactus table create accounts
  tactus put accounts alice 100
  tactus shell
  tactus-bench transfer --accounts 100000 --seconds 10
  tactus down --dir ~/tactus-demo
README.md lists the manual's pages.
EOF
