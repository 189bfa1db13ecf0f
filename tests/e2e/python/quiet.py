"""A rule that counts a key's rows, and reports the count once the key has been quiet for ten seconds."""

from dataclasses import dataclass
from datetime import timedelta

from streamhost import KeyContext, rule


@dataclass
class Reading:
    is_last: bool


@dataclass
class Count:
    rows: int = 0


@dataclass
class Quiet:
    rows: int
    is_drain: bool


def fired(count: Count, key: KeyContext) -> Quiet | None:
    key.clear_state()
    return Quiet(count.rows, key.is_drain)


@rule(on_timer=fired)
def quiet(reading: Reading, count: Count, key: KeyContext) -> Quiet | None:
    count.rows += 1
    if reading.is_last:
        key.cancel_timer()
    else:
        key.set_timer_after(timedelta(seconds=10))
    return None
