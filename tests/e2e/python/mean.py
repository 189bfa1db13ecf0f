"""An aggregate that rejects a negative number after it has added it."""

from dataclasses import dataclass
from typing import Self

from streamhost import Reject, aggregate


@dataclass
class Number:
    n: int


@dataclass
class Result:
    count: int
    mean: float


@aggregate
@dataclass
class Mean:
    count: int = 0
    total: int = 0

    def add(self, number: Number) -> None:
        self.count += 1
        self.total += number.n
        if number.n < 0:
            raise Reject("negative")

    def merge(self, other: Self) -> None:
        self.count += other.count
        self.total += other.total

    def finish(self) -> Result:
        return Result(self.count, self.total / self.count)
