#!/usr/bin/env bash
# Runs a command of this host in an emulated machine that has a Soft-RoCE device.
set -euo pipefail
# shellcheck source=deploy/common.sh
source "$(dirname "$0")/../../deploy/common.sh"

usage() {
  cat <<EOF
Usage: $0 [--cpus 2] [--memory MIB] [--timeout SECONDS] COMMAND [ARGUMENT...]

Boots Debian's kernel under QEMU and runs COMMAND there, as root, in this folder. The guest has the
RDMA device rxe0 and no network card. It sees this host's files read-only, and writes
in its own /tmp and /run. Missing packages are installed, and the kernel is kept in
$cache.

The exit status is the command's, or 124 after a time-out, or 125 if the guest failed.
EOF
}

readonly cache=${XDG_CACHE_HOME:-$HOME/.cache}/tactus/rdma-guest
readonly kernel=$cache/kernel-1 # The number changes with what fetch_kernel keeps.
# rdma_rxe asks for crc32 at run time, without declaring that it depends on it.
readonly modules=(virtio_pci 9pnet_virtio 9p overlay dummy crc32_generic ib_uverbs rdma_rxe)

# What install_packages installs: only the guest needs these.
packages_for() {
  echo busybox-static cpio ibverbs-providers iproute2 kmod qemu-system-x86 xz-utils
}

download_kernel_package() {
  local package
  package=$(apt-cache depends linux-image-amd64 | sed -n 's/^ *Depends: \(linux-image-.*\)/\1/p')
  [[ -n $package ]] && apt-get -qq -o APT::Sandbox::User=root download "$package"
}

# Leaves in $kernel the image, and the modules numbered in the order of their loading.
fetch_kernel() (
  say "Fetching a kernel for the guest"
  cd "$scratch"
  if ! download_kernel_package; then
    ((EUID != 0)) || apt-get -qq update >&2 || true
    download_kernel_package || die "cannot download linux-image-amd64; run apt-get update"
  fi
  dpkg-deb --fsys-tarfile linux-image-*.deb |
    tar -x --wildcards --exclude '*/drivers/infiniband/hw' '*/vmlinuz-*' '*/modules.*' \
      '*/kernel/'{crypto,lib,fs/{9p,fscache,netfs,overlayfs},net/{9p,ipv4,ipv6}} \
      '*/kernel/drivers/'{infiniband,virtio,'net/dummy.ko*'}
  local release=(lib/modules/*) count=100 file
  PATH=$PATH:/usr/sbin:/sbin
  depmod --basedir . "${release[0]##*/}"
  mkdir -p kept/modules
  modprobe --all --show-depends --config /dev/null --dirname "$PWD" \
    --set-version "${release[0]##*/}" "${modules[@]}" >load-order
  while read -r file; do
    cp "$file" "kept/modules/$((count++))-${file##*/}"
  done < <(awk '$1 == "insmod" && !listed[$2]++ { print $2 }' load-order)
  mv boot/vmlinuz-* kept/vmlinuz
  mv kept "$kernel"
)

pack_initramfs() {
  local tree=$scratch/initramfs
  mkdir -p "$tree/bin"
  cp -r "$kernel/modules" "$tree/"
  cp /bin/busybox "$tree/bin/"
  cp "$ROOT/tests/rdma/guest_init.sh" "$tree/init"
  echo "cd ${PWD@Q} && exec ${*@Q}" >"$tree/command"
  (cd "$tree" && find . | cpio --create --format newc --quiet) >"$scratch/initramfs.cpio"
}

# The serial ports carry the kernel's log, the command's output and its exit status. Without erms
# and fsrm the kernel copies by words: QEMU's byte-wise "rep movsb" would let a READ tear one.
boot() {
  timeout --foreground "$seconds" qemu-system-x86_64 -nodefaults -no-reboot -display none \
    -accel tcg,thread=multi -cpu max,-erms,-fsrm -smp "$cpus" -m "$memory" -nic none \
    -kernel "$kernel/vmlinuz" -initrd "$scratch/initramfs.cpio" \
    -append 'console=ttyS0 loglevel=4 panic=-1 mitigations=off no_timer_check' \
    -serial "file:$scratch/kernel.log" -serial stdio -serial "file:$scratch/status" \
    -virtfs local,path=/,mount_tag=host,readonly=on,security_model=none,multidevs=remap </dev/null
}

cpus=2 memory=2048 seconds=600
while [[ ${1:-} == -* ]]; do
  case "$1 ${2:-}" in
    '--cpus '[1-9]*) cpus=$2 ;;
    '--memory '[1-9]*) memory=$2 ;;
    '--timeout '[1-9]*) seconds=$2 ;;
    '-h '* | '--help '*) usage && exit 0 ;;
    *) usage >&2 && exit 2 ;;
  esac
  shift 2
done
(($# > 0)) || { usage >&2 && exit 2; }

mkdir -p "$cache"
scratch=$(mktemp -d "$cache/run.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
{
  flock 9
  install_packages guest
  [[ -d $kernel ]] || fetch_kernel
} 9>"$cache/lock"
pack_initramfs "$@"

qemu_status=0
boot || qemu_status=$?
if [[ -s $scratch/status ]]; then
  exit "$(tr -dc 0-9 <"$scratch/status")"
fi
say "The guest did not finish (QEMU's status: $qemu_status). The end of its kernel's log:"
tail -n 40 "$scratch/kernel.log" >&2 || true
exit $((qemu_status == 124 ? 124 : 125))
