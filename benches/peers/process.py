"""An engine's process, and its CPU time and memory as /proc reports them."""

import os
import re
import signal
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from peers.jobs import EngineFailure

TICK_S = 1 / os.sysconf("SC_CLK_TCK")
STOP_TIMEOUT_S = 60


@dataclass(frozen=True)
class Usage:
    at_s: float
    cpu_s: float
    peak_mb: float


def interrupt_on_termination() -> None:
    """Treats SIGTERM and SIGHUP like Ctrl-C, so that cleanup runs. A suspended JVM would otherwise be left behind."""
    for signal_number in signal.SIGTERM, signal.SIGHUP:
        signal.signal(signal_number, signal.default_int_handler)


class Process:
    def __init__(self, argv: Sequence[str | Path], log: Path) -> None:
        self.log = log
        with log.open("w") as output:
            self.child = subprocess.Popen(argv, cwd=log.parent, stdin=subprocess.PIPE, stdout=output, stderr=output)

    def usage(self) -> Usage:
        """The usage of all the process's threads, including those that have exited. Fails if the process has ended."""
        self.require_alive()
        folder = Path(f"/proc/{self.child.pid}")
        user, system = (folder / "stat").read_text().rpartition(")")[2].split()[11:13]
        peak = re.search(r"VmHWM:\s*(\d+)", (folder / "status").read_text())
        if not peak:
            raise self.failure("it ended")
        return Usage(time.monotonic(), (int(user) + int(system)) * TICK_S, int(peak[1]) * 1024 / 1e6)

    def log_lines(self) -> list[str]:
        return self.log.read_text(errors="replace").splitlines()

    def failure(self, what: str) -> EngineFailure:
        """An error that quotes the last lines of the process's log, without the frames of Java stack traces."""
        return EngineFailure(
            "\n    ".join([what, *[line for line in self.log_lines() if not line.startswith("\t")][-12:]])
        )

    def require_alive(self) -> None:
        if self.child.poll() is not None:
            raise self.failure(f"it ended with status {self.child.returncode}")

    def send_command(self, *words: str | Path) -> None:
        assert self.child.stdin
        try:
            os.write(self.child.stdin.fileno(), ("\t".join(map(str, words)) + "\n").encode())
        except BrokenPipeError as error:
            raise self.failure("it ended") from error

    def interrupt(self) -> None:
        self.child.send_signal(signal.SIGINT)
        try:
            status = self.child.wait(STOP_TIMEOUT_S)
        except subprocess.TimeoutExpired as error:
            raise self.failure(f"it did not stop in {STOP_TIMEOUT_S} s") from error
        if status:
            raise self.failure(f"it stopped with status {status}")

    def kill(self) -> None:
        self.child.kill()
        self.child.communicate()
