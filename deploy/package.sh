#!/usr/bin/env bash
# Builds Tactus's Debian packages.
set -euo pipefail
# shellcheck source=deploy/common.sh
source "$(dirname "$0")/common.sh"

usage() {
  cat <<END
Usage: $0

Installs missing packages, builds Tactus, and makes its Debian packages in build/packages.
END
}

case ${1:-} in
  '') ;;
  -h | --help)
    usage
    exit 0
    ;;
  *)
    usage >&2
    exit 2
    ;;
esac

build_programs package
say "Packaging"
rm -rf "$ROOT/build/packages"
cpack --config "$ROOT/build/CPackConfig.cmake" >&2
rm -rf "$ROOT/build/packages/_CPack_Packages"
ls "$ROOT"/build/packages/*.deb
