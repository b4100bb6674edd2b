#!/usr/bin/env python3
"""Runs a command in a network namespace whose loopback delays every packet.

It needs only a TUN device and iproute2, where netem needs a kernel module.
"""

import argparse
import collections
import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from pathlib import Path

DEVICE = "delay0"
TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
MAX_PACKET_BYTES = 65535

# What this host sends goes to the device, and what comes out of the device is delivered.
ROUTING = f"""link set lo up
link set {DEVICE} mtu {MAX_PACKET_BYTES} txqueuelen 10000 up
route add 127.0.0.0/8 dev {DEVICE} src 127.0.0.1 table 100
rule add pref 10 iif lo lookup 100
rule add pref 20 lookup local
rule del pref 0
"""


def open_device() -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", DEVICE.encode(), IFF_TUN | IFF_NO_PI))
    for name in ("all", DEVICE):
        for setting, value in (("route_localnet", "1"), ("accept_local", "1"), ("rp_filter", "0")):
            Path(f"/proc/sys/net/ipv4/conf/{name}/{setting}").write_text(value)
    subprocess.run(["ip", "-batch", "-"], input=ROUTING, text=True, check=True)
    return device


def relay(device: int, delay_seconds: float, until_readable: int) -> None:
    waiting: collections.deque[tuple[float, bytes]] = collections.deque()
    while True:
        timeout = max(0.0, waiting[0][0] - time.monotonic()) if waiting else None
        ready = select.select([device, until_readable], [], [], timeout)[0]
        if until_readable in ready:
            return
        if ready:
            waiting.append((time.monotonic() + delay_seconds, os.read(device, MAX_PACKET_BYTES)))
        while waiting and waiting[0][0] <= time.monotonic():
            os.write(device, waiting.popleft()[1])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("milliseconds", type=float, help="each way")
    parser.add_argument("command", nargs=argparse.REMAINDER)
    flags = parser.parse_args()
    if not flags.command:
        parser.error("give a command")
    if not flags.inside:
        os.execvp("unshare", ["unshare", "--map-root-user", "--net", sys.executable, __file__,
                              "--inside", *sys.argv[1:]])
    device = open_device()
    with subprocess.Popen(flags.command) as command:
        relay(device, flags.milliseconds / 1000, os.pidfd_open(command.pid))
    return command.returncode


if __name__ == "__main__":
    sys.exit(main())
