"""The records that the engines read: files in the cache, and topics that are kept from one benchmark to the next."""

import os
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from peers import rows
from peers.jobs import BACKLOG_JOBS, PARTITIONS, Job
from peers.kafka import Kafka
from peers.results import note

CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "streamhost/bench"
NAME = rf"({'|'.join(BACKLOG_JOBS)})-(\d+|real)"


@dataclass(frozen=True)
class Backlog:
    """A topic that is already filled with a job's input."""

    job: Job
    topic: str
    records: int
    table: Path | None
    # The expected rows of each of the job's outputs.
    expected: list[rows.Expected]


@dataclass(frozen=True)
class Inputs:
    kafka: Kafka
    streamhost: str
    folder: Path
    prefix: str

    def file(self, job: Job, records: int) -> Path:
        file = self.folder / f"{job.name}-{records}.{job.suffix}"
        if not file.exists():
            note(f"generating {file}")
            rows.write_lines(f"{job.name}.generate", file, records=records)
        return file

    def generated(self, job: Job, records: int) -> Backlog:
        return self.backlog(job, self.file(job, records), records, job.table)

    def real(self, job: Job, source: Path, table: Path) -> Backlog:
        file = self.folder / f"{job.name}-real.{job.suffix}"
        if not file.exists():
            rows.write_lines(f"{job.name}.real", file, input=source)
        return self.backlog(job, file, file.read_bytes().count(b"\n") - (job.suffix == "csv"), table)

    def backlog(self, job: Job, file: Path, records: int, table: Path | None) -> Backlog:
        return Backlog(job, self.topic(job, file, records), records, table, self.expected(job, file, table))

    def topic(self, job: Job, file: Path, records: int) -> str:
        """The topic that holds a file's records. It is filled if it is missing or incomplete."""
        topic = f"{self.prefix}-{file.stem}"
        if topic in self.kafka.topics() and sum(self.kafka.stable_offsets([topic]).values()) != records:
            self.kafka.delete([topic])
        if topic not in self.kafka.topics():
            self.fill(job, file, topic, PARTITIONS)
        return topic

    def expected(self, job: Job, file: Path, table: Path | None) -> list[rows.Expected]:
        return [rows.expected(job, output, file, table) for output in job.outputs]

    def fill(self, job: Job, file: Path, topic: str, partitions: int) -> None:
        note(f"filling {topic}")
        argv: list[str | Path] = [self.streamhost, "produce", job.manifest, file, "--set", f"topic={topic}"]
        argv += ["--brokers", self.kafka.brokers, "--partitions", str(partitions)]
        filled = subprocess.run(argv, capture_output=True, text=True, check=False)
        if filled.returncode:
            sys.exit(f"could not fill {topic}:\n{filled.stderr}")

    def clean(self) -> None:
        self.kafka.delete([topic for topic in self.kafka.topics() if re.fullmatch(f"{self.prefix}-{NAME}", topic)])
        for file in self.folder.iterdir():
            if re.match(rf"{NAME}\.", file.name):
                file.unlink()
