"""Minimal Debian 12 hosts that boot systemd and sshd, in network namespaces of the test's own."""

import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.faults.processes import spawn
from tests.install.tutorial import output_of


def prepare_image(image: Path, packages: Sequence[Path], tools: Sequence[str]) -> None:
    """The hosts will have no mirror, so apt fetches now all that it would need there."""
    if not (image / "usr/sbin/sshd").exists():
        output_of("debootstrap", "--variant=minbase",
                  "--include=systemd,systemd-sysv,dbus,openssh-server,python3", "bookworm", image)
    for package in packages:
        (image / "srv" / package.name).write_bytes(package.read_bytes())
    output_of("chroot", image, "apt-get", "update")
    output_of("chroot", image, "apt-get", "install", "--yes", "--download-only", *tools,
              *(f"/srv/{package.name}" for package in packages))


@contextmanager
def own_control_groups(name: str) -> Iterator[list[str]]:
    """What to put before systemd-nspawn on a machine that has no systemd to give it a scope."""
    places = {"": ("/sys/fs/cgroup", "/sys/fs/cgroup/unified"),
              "name=systemd": ("/sys/fs/cgroup/systemd",)}
    groups = []
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        groups += [Path(top + path) / name for top in places.get(controllers, ())
                   if Path(top + path, "cgroup.procs").exists()]
    for group in groups:
        group.mkdir()
    try:
        join = "".join(f"echo $$ >{group}/cgroup.procs; " for group in groups)
        yield ["sh", "-ec", join + 'exec "$@" --keep-unit', "-"]
    finally:
        for group in groups:
            for folder, _, _ in os.walk(group, topdown=False):
                os.rmdir(folder)


@contextmanager
def booted(image: Path, name: str, enter: Sequence[str], keys: Path, log: Path) -> Iterator[None]:
    """The host's changes to the image are in memory, and end with it."""
    with ExitStack() as stack:
        has_systemd = Path("/run/systemd/system").exists()
        before = [] if has_systemd else stack.enter_context(own_control_groups(name))
        host = spawn([*enter, *before, "systemd-nspawn", "--boot", "--quiet", "--register=no",
                      f"--directory={image}", "--volatile=overlay", f"--machine={name}",
                      "--link-journal=no", "--resolv-conf=off", "--console=read-only",
                      "--drop-capability=CAP_SYS_BOOT,CAP_MKNOD",
                      f"--bind-ro={keys}:/root/.ssh/authorized_keys"], log)
        try:
            yield
        finally:
            host.send_signal(signal.SIGTERM)
            try:
                host.wait(120)
            except subprocess.TimeoutExpired:
                host.send_signal(signal.SIGTERM)  # The second one kills it.
                host.wait()
