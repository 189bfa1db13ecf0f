"""A rule that keeps a total for each key, and fails on 13 after it has added it."""

from dataclasses import dataclass

from streamhost import rule


@dataclass
class Number:
    n: int


@dataclass
class Total:
    total: int = 0


@rule
def running(number: Number, state: Total) -> Total:
    state.total += number.n
    assert number.n != 13, "unlucky"
    return state
