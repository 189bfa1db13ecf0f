"""Interleaves the runs of the engines, and records each run's metrics."""

import json
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from confluent_kafka import KafkaException

import harness
from peers.jobs import EngineFailure

Metrics = dict[str, float]
Trial = Callable[[], Metrics]


@dataclass(frozen=True)
class Run:
    """One run's result. The field names are the member names in the JSON that --save writes."""

    part: str
    case: str
    engine: str
    figures: Metrics = field(default_factory=dict)
    failure: str | None = None


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Results:
    def __init__(self, repetitions: int, settings: Mapping[str, object], file: Path | None, warm: bool) -> None:
        self.repetitions = repetitions
        self.settings = settings
        self.file = file
        self.warm = warm
        self.machine = harness.machine()
        self.runs: list[Run] = []

    def run_interleaved(
        self,
        part: str,
        case: str,
        trials: Mapping[str, Trial],
        warm_ups: Mapping[str, Trial],
        only_once: Collection[str] = (),
    ) -> None:
        """Starts each repetition with a different engine, so that drift in the machine's speed favours none of them."""
        for engine, warm_up in warm_ups.items() if self.warm else ():
            self.attempt(part, case, engine, warm_up, record=False)
        engines = list(trials)
        for repetition in range(self.repetitions):
            first = repetition % max(len(engines), 1)
            for engine in engines[first:] + engines[:first]:
                is_wanted = repetition == 0 or engine not in only_once
                if is_wanted and not self.failed(part, case, engine):
                    self.attempt(part, case, engine, trials[engine], record=True)

    def attempt(self, part: str, case: str, engine: str, trial: Trial, record: bool) -> None:
        try:
            figures = trial()
        except (EngineFailure, KafkaException, TimeoutError) as error:
            failure = (
                str(error) if isinstance(error, EngineFailure) else f"the benchmark's own client failed: {error!r}"
            )
            note(f"{part}, {case}, {engine} FAILED: {failure}")
            self.add(Run(part, case, engine, failure=failure))
            return
        listed = ", ".join(f"{name} {value:,.{0 if value >= 1000 else 3}f}" for name, value in figures.items())
        note(f"{part}, {case}, {engine}{'' if record else ' (warm-up)'}: {listed}")
        if record:
            self.add(Run(part, case, engine, figures))

    def add(self, run: Run) -> None:
        self.runs.append(run)
        if self.file:
            saved = {"version": 1, "machine": self.machine, **self.settings, "runs": list(map(asdict, self.runs))}
            self.file.write_text(json.dumps(saved, indent=1) + "\n")

    def cases(self, part: str) -> list[str]:
        return list(dict.fromkeys(run.case for run in self.runs if run.part == part))

    def engines(self, part: str, case: str) -> list[str]:
        return list(dict.fromkeys(run.engine for run in self.runs if (run.part, run.case) == (part, case)))

    def runs_of(self, part: str, case: str, engine: str) -> list[Run]:
        return [run for run in self.runs if (run.part, run.case, run.engine) == (part, case, engine)]

    def failed(self, part: str, case: str, engine: str) -> bool:
        return any(run.failure for run in self.runs_of(part, case, engine))

    def values(self, part: str, case: str, engine: str, metric: str) -> list[float]:
        """The metric's value in each run, or an empty list if the engine failed any run of the case."""
        return (
            [] if self.failed(part, case, engine) else [run.figures[metric] for run in self.runs_of(part, case, engine)]
        )

    def median(self, part: str, case: str, engine: str, metric: str) -> float | None:
        values = self.values(part, case, engine, metric)
        return median(values) if values else None
