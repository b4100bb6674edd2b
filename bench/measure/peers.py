"""The systems that Tactus is measured against."""

import contextlib
import csv
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Iterator

from running import Bench, free_ports, is_listening, output_of

ACCOUNTS = 1_000_000
IN_FLIGHT = 1024

# redis-benchmark writes each __rand_int__ as twelve digits.
REDIS_LOAD = "for i = 0, ARGV[1] - 1 do redis.call('set', string.format('%012d', i), 1000) end"
REDIS_TRANSFER = """
if tonumber(redis.call('get', KEYS[1])) < 1 then return 0 end
redis.call('decr', KEYS[1])
redis.call('incr', KEYS[2])
return 1
"""


@dataclass
class Transfers:
    per_second: float
    median_ms: float


def figure_in(text: str, pattern: str) -> float:
    found = re.search(pattern, text)
    if not found:
        sys.exit(f"a peer printed no figure like {pattern!r}:\n{text[-2000:]}")
    return float(found.group(1))


def silo_tpcc(program: Path, seconds: int) -> float:
    with tempfile.TemporaryDirectory() as folder:  # It leaves a file where it runs.
        done = output_of(program.resolve(), "--verbose", "--bench", "tpcc", "--num-threads", 1,
                         "--scale-factor", 1, "--runtime", seconds, "--numa-memory", "4G",
                         "--pin-cpus", cwd=Path(folder))
    return figure_in(done.stderr, r"agg_throughput: (\S+)")


def coco_ycsb(program: Path, protocol: str) -> float:
    """COCO chooses the length of its own run: 25 s, of which it counts 10."""
    done = output_of(program, "--logtostderr=1", f"--servers=127.0.0.1:{free_ports(4)}",
                     f"--protocol={protocol}", "--threads=1", "--partition_num=1",
                     "--keys=1000000", "--cpu_affinity=false")
    return figure_in(done.stderr, r"average commit: (\S+)")


@contextlib.contextmanager
def server(port: int, folder: Path, *command: object) -> Iterator[None]:
    try:
        process = subprocess.Popen([str(word) for word in command], cwd=folder,
                                   stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    except OSError as error:
        sys.exit(f"cannot run {command[0]}: {error.strerror}; install its Debian package")
    try:
        while not is_listening(port):
            if process.poll() is not None:
                sys.exit(f"{command[0]} ended with status {process.returncode} before it listened")
            time.sleep(0.05)
        yield
    finally:
        process.kill()
        process.wait()


def redis_transfers(bench: Bench, in_flight: int) -> Transfers:
    port = free_ports()
    with bench.folder() as folder, server(
            port, folder, "redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "",
            "--appendonly", "yes", "--appendfsync", "always", "--auto-aof-rewrite-percentage", 0):
        output_of("redis-cli", "-p", port, "eval", REDIS_LOAD, 0, ACCOUNTS)
        script = output_of("redis-cli", "-p", port, "script", "load", REDIS_TRANSFER).stdout.strip()
        connections = min(in_flight, 4)

        def run(calls: int) -> Transfers:
            done = output_of("redis-benchmark", "-p", port, "--csv", "-n", calls, "-r", ACCOUNTS,
                             "-c", connections, "-P", in_flight // connections,
                             "evalsha", script, 2, "__rand_int__", "__rand_int__")
            row = next(csv.DictReader(done.stdout.splitlines()))
            return Transfers(float(row["rps"]), float(row["p50_latency_ms"]))

        # It takes a count, not a time.
        return run(int(run(1000 + 30 * in_flight).per_second * bench.seconds))


def tarantool_transfers(bench: Bench) -> float:
    port = free_ports()
    script = Path(__file__).resolve().with_name("transfer.lua")
    with bench.folder() as folder, server(port, folder, "tarantool", script, port, ACCOUNTS):
        done = output_of("tarantool", script, port, ACCOUNTS, IN_FLIGHT, bench.seconds, cwd=folder)
        return figure_in(done.stdout, r"(\S+) transfers a second")
