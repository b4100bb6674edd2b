#!/bin/busybox sh
# shellcheck shell=dash
# The first process of guest.sh's machine. If it exits early the kernel panics, which ends QEMU.
set -e
/bin/busybox --install -s /bin
export PATH=/usr/sbin:/usr/bin:/sbin:/bin

mkdir -p /dev /proc /host
mount -t devtmpfs devtmpfs /dev
mount -t proc proc /proc
for module in /modules/*; do insmod "$module"; done

mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=262144 host /host
mount -t proc proc /host/proc
mount -t sysfs sysfs /host/sys
mount -t devtmpfs devtmpfs /host/dev
mount -t tmpfs -o size=90% tmpfs /host/run
mkdir /changes
mount -t tmpfs tmpfs /changes
mkdir /changes/upper /changes/work # The command may itself be in the host's /tmp.
chmod 1777 /changes/upper
mount -t overlay -o lowerdir=/host/tmp,upperdir=/changes/upper,workdir=/changes/work tmp /host/tmp
ln -s /proc/self/fd /dev/fd

# Soft-RoCE needs an Ethernet interface. This one leads nowhere, and fits a path MTU of 4096.
ip link set lo up
ip link set dummy0 mtu 4500 up
ip address add 192.0.2.1/24 dev dummy0
chroot /host rdma link add rxe0 type rxe netdev dummy0
chmod a+rw /dev/infiniband/uverbs*
ulimit -l unlimited

# The port is reset when its last user closes it, so it stays open until the output has drained.
exec 3>/dev/ttyS1
stty -opost <&3
status=0
export TACTUS_GUEST_INTERFACE=dummy0 # A test may take it down.
HOME=/run TMPDIR=/run LANG=C.UTF-8 chroot /host /bin/bash -c "$(cat /command)" </dev/null >&3 2>&3 ||
  status=$?
stty opost <&3 # Waits for the output.
echo "$status" >/dev/ttyS2
poweroff -f
