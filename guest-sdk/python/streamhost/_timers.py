"""A rule whose keys each have a timer.

A timer that is earlier than its key's next row fires here, before that row. The output therefore does not depend on how
the host cuts the rows into batches.
"""

from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple

from ._key_context import KeyContext
from ._plugin import Output, Reject, Rejections, Rule, State
from ._rows import Batch, Cells


class Callback(NamedTuple):
    """One of the author's two functions."""

    function: Callable[..., Any]
    returns_many: bool


class Keys(NamedTuple):
    """One state and one timer for each group."""

    states: list[bytes]
    timers: list[datetime | None]


class TimedVerdicts(NamedTuple):
    output: Output
    # For each output row, the time of the timer that made it, or None if an input row did.
    fired_at: list[datetime | None]
    keys: Keys


class TimedRule(Rule):
    """A firing at `drain_from` or later is a drain. That argument is None when the host is not draining."""

    state: State

    def __init__(
        self, on_row: Callback, on_timer: Callback, reads: Any, writes: Any, settings: Any, state: State
    ) -> None:
        super().__init__(on_row.function, reads, writes, on_row.returns_many, settings, state)
        self._on_row = on_row
        self._on_timer = on_timer

    def judge(self, batch: Batch, groups: list[int], stored: list[bytes]) -> tuple[Output, list[bytes]]:
        raise TypeError("this rule has timers, but the host called it without them; upgrade streamhost")

    def judge_timed(
        self, batch: Batch, times: list[datetime], groups: list[int], keys: Keys, drain_from: datetime | None
    ) -> TimedVerdicts:
        call = _Call(self, self._settings, keys)
        rejections = self.reader.unreadable(batch)
        for index, (cells, time, group) in enumerate(zip(self.reader.cells(batch), times, groups, strict=True)):
            while (timer := call.keys.timers[group]) is not None and timer < time:
                self._fire(call, group, index, timer, drain_from)
            if index not in rejections:
                key = KeyContext("row", time, timer)
                try:
                    call.emit(call.run(self._on_row, group, key, self.reader.make(*cells)), index, None)
                except Reject as reason:
                    rejections[index] = str(reason)
        return call.finish(rejections)

    def fire(self, keys: Keys, drain_from: datetime | None) -> TimedVerdicts:
        call = _Call(self, self._settings, keys)
        for group, timer in enumerate(keys.timers):
            if timer is None:
                raise ValueError(f"expected a timer to fire for group {group}, found none")
            self._fire(call, group, group, timer, drain_from)
        return call.finish({})

    def _fire(self, call: "_Call", group: int, parent: int, time: datetime, drain_from: datetime | None) -> None:
        """A firing has no row to reject, so even a `Reject` fails the call."""
        key = KeyContext("drain" if drain_from is not None and time >= drain_from else "timeout", time, None)
        call.emit(call.run(self._on_timer, group, key), parent, time)
        if key.timer is not None and key.timer <= time:
            raise ValueError(
                f"a timer that fired at {time.isoformat()} was set again to {key.timer.isoformat()}, so it could fire "
                "forever; set it to a time later than `key.time`"
            )


class _Call:
    """The keys and the output of one call from the host."""

    def __init__(self, rule: TimedRule, settings: tuple[Any, ...], keys: Keys) -> None:
        self.keys = Keys(list(keys.states), list(keys.timers))
        self._state = rule.state
        self._writer = rule.writer
        self._settings = settings
        self._decoded: dict[int, Any] = {}
        self._rows: list[Cells] = []
        self._parents: list[int] = []
        self._fired_at: list[datetime | None] = []

    def run(self, callback: Callback, group: int, key: KeyContext, *row: Any) -> list[Cells]:
        """Calls the author's function. If it raises, the group's state and timer stay as they were."""
        # Taken out until the function returns, so that after a rejection the bytes are the state.
        state = self._decoded.pop(group, None)
        if state is None:
            stored = self.keys.states[group]
            state = self._state.decode(stored) if stored else self._state.new()
        returned = callback.function(*row, state, key, *self._settings)
        # A generator runs only now, so this comes before the state and the key are read.
        emitted = self._writer.copy(returned, callback.returns_many)
        if key.is_state_cleared:
            self.keys.states[group] = b""
        else:
            self.keys.states[group] = self._state.encode(state)
            self._decoded[group] = state
        self.keys.timers[group] = key.timer
        return emitted

    def emit(self, rows: list[Cells], parent: int, fired_at: datetime | None) -> None:
        self._rows += rows
        self._parents += [parent] * len(rows)
        self._fired_at += [fired_at] * len(rows)

    def finish(self, rejections: Rejections) -> TimedVerdicts:
        output = Output(self._writer.batch(self._rows), self._parents, rejections)
        return TimedVerdicts(output, self._fired_at, self.keys)
