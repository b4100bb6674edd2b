#!/usr/bin/env bash
# Builds Tactus and runs its tests.
set -euo pipefail
# shellcheck source=deploy/common.sh
source "$(dirname "$0")/../deploy/common.sh"

usage() {
  cat <<EOF
Usage: $0 [--sanitize address|thread] [CTEST_OPTION...]

Installs missing packages, builds into build/, and runs the tests through ctest.

  --sanitize address   AddressSanitizer and UBSan, in build-address/
  --sanitize thread    ThreadSanitizer, in build-thread/, on the tests labelled "concurrent"
  CTEST_OPTION         For example -R store, to run only the tests with that in their name
EOF
}

folder=$ROOT/build
target=all
options=(-DCMAKE_BUILD_TYPE=Release -DTACTUS_SANITIZE=)
selection=()
case "${1:-} ${2:-}" in
  '-h '* | '--help '*)
    usage
    exit 0
    ;;
  '--sanitize address')
    folder=$ROOT/build-address
    options=(-DCMAKE_BUILD_TYPE=Quick '-DTACTUS_SANITIZE=address,undefined')
    selection=(--label-exclude rdma) # The emulated guest is too slow for a sanitizer.
    export UBSAN_OPTIONS=${UBSAN_OPTIONS:-print_stacktrace=1}
    shift 2
    ;;
  '--sanitize thread')
    folder=$ROOT/build-thread
    target=tactus_concurrent_tests
    options=(-DCMAKE_BUILD_TYPE=Quick -DTACTUS_SANITIZE=thread)
    selection=(--label-regex concurrent)
    export TSAN_OPTIONS=${TSAN_OPTIONS:-halt_on_error=1}
    shift 2
    ;;
  --sanitize*)
    usage >&2
    exit 2
    ;;
esac

install_packages test
say "Building"
configure "$folder" -DTACTUS_BUILD_TESTS=ON "${options[@]}"
build "$folder" "$target"
say "Testing"
ctest --test-dir "$folder" --output-on-failure --no-tests=error --parallel "$(job_count)" \
  "${selection[@]}" "$@"
