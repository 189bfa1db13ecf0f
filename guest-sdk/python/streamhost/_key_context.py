"""What a rule with timers knows of its key, and may do to it."""

import reprlib
from datetime import UTC, datetime, timedelta
from typing import Literal, Self


class KeyContext:
    """The event time and the timer of the key in hand. A rule with `on_timer` and its timer's function each get one.

    A key has at most one timer. Changes take effect when the function returns, and not at all if it rejects its row.
    """

    __slots__ = ("_cause", "_is_state_cleared", "_time", "_timer")

    def __init__(self, cause: Literal["row", "timeout", "drain"], time: datetime, timer: datetime | None) -> None:
        """For the SDK. A test calls `for_row`, `for_timer` or `for_drain`."""
        self._cause = cause
        self._time = time
        self._timer = timer
        self._is_state_cleared = False

    @classmethod
    def for_row(cls, time: datetime, timer: datetime | None = None) -> Self:
        """The context of a row at `time`, whose key has that timer. Use it to test a rule."""
        return cls("row", _in_utc(time), timer and _in_utc(timer))

    @classmethod
    def for_timer(cls, time: datetime) -> Self:
        """The context of a timer that fires at `time`. Use it to test a timer's function."""
        return cls("timeout", _in_utc(time), None)

    @classmethod
    def for_drain(cls, time: datetime) -> Self:
        """The context of a timer at `time` that a drain fires. Use it to test a timer's function."""
        return cls("drain", _in_utc(time), None)

    @property
    def time(self) -> datetime:
        """The row's event time, or the time of the timer that is firing, in UTC."""
        return self._time

    @property
    def timer(self) -> datetime | None:
        """The key's timer, in UTC. A firing starts with none."""
        return self._timer

    @property
    def is_drain(self) -> bool:
        """Whether the timer fires because the pipeline is draining, and not because event time has passed it."""
        return self._cause == "drain"

    @property
    def is_state_cleared(self) -> bool:
        """Whether `clear_state` has been called."""
        return self._is_state_cleared

    def set_timer(self, time: datetime) -> None:
        """Sets the key's timer, or moves it.

        For a row, a time before the row's own counts as the row's. A firing must give a time later than its own, or it
        fails. In a drain this does nothing.
        """
        time = _in_utc(time)
        if self._cause == "row":
            self._timer = max(time, self._time)
        elif self._cause == "timeout":
            self._timer = time

    def set_timer_after(self, delay: timedelta) -> None:
        """Sets the key's timer to `delay` after `time`."""
        if not isinstance(delay, timedelta):
            raise TypeError(f"expected a timedelta for the timer's delay, found {reprlib.repr(delay)}")
        self.set_timer(self._time + delay)

    def cancel_timer(self) -> None:
        """Removes the key's timer, if it has one."""
        self._timer = None

    def clear_state(self) -> None:
        """Deletes the key's state when the function returns. The timer stays.

        The key's next row or firing gets the default state.
        """
        self._is_state_cleared = True


def _in_utc(time: datetime) -> datetime:
    if not isinstance(time, datetime) or time.utcoffset() is None:
        raise TypeError(f"expected a datetime with a time zone, found {time!r}")
    return time.astimezone(UTC)
