"""Takes turns between the contenders, and keeps what each run gave."""

import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from confluent_kafka import KafkaException

import harness
from peers.jobs import Failure

Figures = dict[str, float]
Trial = Callable[[], Figures]


@dataclass(frozen=True)
class Run:
    part: str
    case: str
    engine: str
    figures: Figures = field(default_factory=dict)
    failure: str | None = None


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


class Results:
    def __init__(self, turns: int, settings: Mapping[str, object], file: Path | None, warm: bool) -> None:
        self.turns, self.settings, self.file, self.warm = turns, settings, file, warm
        self.machine = harness.machine()
        self.runs: list[Run] = []

    def take_turns(self, part: str, case: str, trials: Mapping[str, Trial], warm_ups: Mapping[str, Trial]) -> None:
        """Each round starts with another engine, so that a machine whose speed drifts favours none of them."""
        for engine, warm_up in warm_ups.items() if self.warm else ():
            self.attempt(part, case, engine, warm_up, counts=False)
        engines = list(trials)
        for turn in range(self.turns):
            first = turn % max(len(engines), 1)
            for engine in engines[first:] + engines[:first]:
                if not self.failed(part, case, engine):
                    self.attempt(part, case, engine, trials[engine], counts=True)

    def attempt(self, part: str, case: str, engine: str, trial: Trial, counts: bool) -> None:
        try:
            figures = trial()
        except (Failure, KafkaException, TimeoutError) as error:
            failure = str(error) if isinstance(error, Failure) else f"the benchmark's own client failed: {error!r}"
            note(f"{part}, {case}, {engine} FAILED: {failure}")
            self.add(Run(part, case, engine, failure=failure))
            return
        listed = ", ".join(f"{name} {value:,.{0 if value >= 1000 else 3}f}" for name, value in figures.items())
        note(f"{part}, {case}, {engine}{'' if counts else ' (warm-up)'}: {listed}")
        if counts:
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

    def of(self, part: str, case: str, engine: str) -> list[Run]:
        return [run for run in self.runs if (run.part, run.case, run.engine) == (part, case, engine)]

    def failed(self, part: str, case: str, engine: str) -> bool:
        return any(run.failure for run in self.of(part, case, engine))

    def values(self, part: str, case: str, engine: str, figure: str) -> list[float]:
        """None count from an engine that failed any run of the case."""
        return [] if self.failed(part, case, engine) else [run.figures[figure] for run in self.of(part, case, engine)]

    def median(self, part: str, case: str, engine: str, figure: str) -> float | None:
        values = self.values(part, case, engine, figure)
        return median(values) if values else None
