"""An aggregate that rejects a negative number after it has added it."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Annotated, Self

from streamhost import Column, Reject, aggregate


@dataclass
class Number:
    n: int
    price: Decimal


@dataclass
class Result:
    count: int
    mean: float
    revenue: Annotated[Decimal, Column(scale=2)]


@aggregate
@dataclass
class Mean:
    count: int = 0
    total: int = 0
    revenue: Decimal = Decimal(0)

    def add(self, number: Number) -> None:
        self.count += 1
        self.total += number.n
        self.revenue += number.price
        if number.n < 0:
            raise Reject("negative")

    def merge(self, other: Self) -> None:
        self.count += other.count
        self.total += other.total
        self.revenue += other.revenue

    def finish(self) -> Result:
        return Result(self.count, self.total / self.count, self.revenue)
