# shellcheck shell=bash
# What the scripts in deploy/, tests/run.sh and .ci/run share. Source it.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
readonly ROOT

say() {
  printf '\n== %s\n' "$*" >&2
}

die() {
  printf '%s: %s\n' "${0##*/}" "$*" >&2
  exit 1
}

# packages_for PURPOSE: that section of packages.txt, and those above it.
packages_for() {
  local line reached=false
  while read -r line; do
    case $line in
      '' | '#'*) ;;
      "[$1]") reached=true ;;
      '['*) if $reached; then return; fi ;;
      *) echo "$line" ;;
    esac
  done <"$ROOT/deploy/packages.txt"
}

# install_packages build|package|test|lint: installs those that are missing.
install_packages() {
  if ! command -v dpkg-query >/dev/null; then
    say "This is not Debian: assuming that you have the equivalents of deploy/packages.txt"
    return
  fi
  local package missing=() as_root=()
  for package in $(packages_for "$1"); do
    # shellcheck disable=SC2016 # The braces are dpkg-query's.
    if [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) != installed* ]]; then
      missing+=("$package")
    fi
  done
  ((${#missing[@]} > 0)) || return 0
  if ((EUID != 0)); then
    command -v sudo >/dev/null || die "as root, first run: apt-get install ${missing[*]}"
    as_root=(sudo)
  fi
  say "Installing ${missing[*]}"
  local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)
  # One unreachable source fails the update, although the others may have all that is needed.
  "${apt[@]}" update >&2 || true
  "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2 ||
    die "cannot install the packages; see apt-get's message above"
}

# One job a core, as far as memory allows: a compiler may take 1 GiB.
job_count() {
  local name kib cores
  cores=$(nproc)
  while read -r name kib _; do
    [[ $name != MemAvailable: ]] || break
  done </proc/meminfo
  local fitting=$((kib >> 20 > 0 ? kib >> 20 : 1))
  echo $((cores < fitting ? cores : fitting))
}

# configure FOLDER [CMAKE_OPTION...]
configure() {
  local folder=$1 generator=(-G Ninja)
  shift
  [[ ! -f $folder/CMakeCache.txt ]] || generator=()
  cmake -S "$ROOT" -B "$folder" "${generator[@]}" --log-level=WARNING "$@" >&2
}

# build FOLDER [TARGET]
build() {
  cmake --build "$1" --parallel "$(job_count)" --target "${2:-all}" >&2
}

# build_programs PURPOSE: installs those packages, and builds into build/ all that can be installed.
build_programs() {
  install_packages "$1"
  say "Building (the first time takes some minutes)"
  # The tests need more packages. A folder that has been configured keeps its choice.
  local tests=(-DTACTUS_BUILD_TESTS=OFF)
  [[ ! -f $ROOT/build/CMakeCache.txt ]] || tests=()
  configure "$ROOT/build" -DCMAKE_BUILD_TYPE=Release "${tests[@]}"
  build "$ROOT/build" tactus_programs
}
