"""Starts the brokers that the benchmark uses, unless KAFKA_BROKERS names some."""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from harness import ROOT

SERVICES = ROOT / "scripts/services"
MEMORY_FILE_SYSTEM = Path("/dev/shm")
# One run of the latency load writes about 400 MB. A container often has only 64 MB there.
MIN_MEMORY_FILE_SYSTEM_BYTES = 1 << 30
# With the small heap that tests use, the broker pauses to collect garbage for 3% of the time under the latency load.
# Every engine's 99th percentile would then be the length of that pause.
HEAP = "-Xms2g -Xmx2g -Xmn1700m -XX:MaxTenuringThreshold=1 -XX:+AlwaysPreTouch"


def start(environment: Mapping[str, str]) -> str:
    """Starts a local broker if it is not running, and returns its address."""
    with_heap = {"STREAMHOST_KAFKA_HEAP": HEAP, **environment}
    started = subprocess.run(
        [SERVICES, "start", "kafka"], stdout=subprocess.PIPE, text=True, check=False, env=with_heap
    )
    found = re.search(r"KAFKA_BROKERS=['\"]?([^'\"\s]+)", started.stdout)
    return found[1] if found else sys.exit("Kafka did not start; the message of scripts/services is above")


def on_disk() -> str:
    """The address of the broker that keeps the input topics. It stays up after the benchmark."""
    return os.environ.get("KAFKA_BROKERS") or start(os.environ)


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


@contextmanager
def in_memory() -> Iterator[str]:
    """The address of a temporary broker whose log is in memory.

    A broker's appends block for 100 ms or more whenever the system writes its log out to a disk. That alone would
    decide every engine's 99th percentile of latency.
    """
    if os.environ.get("KAFKA_BROKERS"):
        yield on_disk()
        return
    if not MEMORY_FILE_SYSTEM.is_dir() or shutil.disk_usage(MEMORY_FILE_SYSTEM).free < MIN_MEMORY_FILE_SYSTEM_BYTES:
        print(f"{MEMORY_FILE_SYSTEM} has under 1 GB free, so the broker keeps its log on a disk", file=sys.stderr)
        yield on_disk()
        return
    # The controller takes the next port.
    port = next(port for port in range(19500, 20000) if is_free(port) and is_free(port + 1))
    with tempfile.TemporaryDirectory(prefix="streamhost-bench-", dir=MEMORY_FILE_SYSTEM) as folder:
        environment = {
            **os.environ,
            "STREAMHOST_SERVICES_DIR": f"{folder}/services",
            "STREAMHOST_KAFKA_PORT": str(port),
            # Each run's topics free their memory before the next run is measured.
            "STREAMHOST_KAFKA_SETTINGS": "log.segment.delete.delay.ms=100\nlog.initial.task.delay.ms=100",
        }
        try:
            yield start(environment)
        finally:
            subprocess.run([SERVICES, "clean", "kafka"], check=False, env=environment)
