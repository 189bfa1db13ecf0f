"""running.py with another layout of state."""

from dataclasses import dataclass, field

from streamhost import OldState, rule


@dataclass
class Number:
    n: int


@dataclass
class Total:
    total: int


@dataclass
class Terms:
    terms: list[int] = field(default_factory=list)


def from_total(old: OldState) -> Terms:
    return Terms([old.decode(Total).total])


@rule(state_version=2, migrate=from_total)
def running(number: Number, state: Terms) -> Total:
    state.terms.append(number.n)
    return Total(sum(state.terms))
