"""The loops between a batch and an author's function for one row."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, NamedTuple

from ._codec import Mismatch, codec
from ._hints import is_dataclass_type, spell
from ._rows import Batch, Cells, Reader, Writer
from ._state import OldState, state_type

Migrate = Callable[[OldState], Any]
# The reason for each rejected row.
Rejections = dict[int, str]


class Reject(Exception):
    """Raise it to make the current row a dead letter, with this reason. State stays as it was before that row."""


class Output(NamedTuple):
    rows: Batch
    parents: list[int]
    rejections: Rejections


class State:
    """The type of a plugin's state, with its version."""

    def __init__(self, cls: type, version: int, migrate: Migrate | None) -> None:
        if type(version) is not int or not 0 <= version < 2**32:
            raise TypeError(f"expected a whole number for state_version, found {version!r}")
        stored: Any = state_type(cls)
        self.new, self.layout, self.encode, self.decode = cls, stored.layout, stored.encode, stored.decode
        self.version, self._migrate = version, migrate
        try:
            first = cls()
        except TypeError as error:
            raise TypeError(f"each field of the state {cls.__name__} needs a default: {error}") from None
        # A state that cannot be read back should fail before the first record, not when its window closes.
        self.decode(self.encode(first))

    def migrate(self, version: int, states: list[bytes]) -> list[bytes]:
        if self._migrate is None:
            raise ValueError(
                f"expected state of version {self.version}, found version {version}, and the plugin cannot convert "
                "it; name a function for that with `migrate=` in its decorator"
            )
        return [stored and self.encode(self._migrate(OldState._of(version, stored))) for stored in states]


class Plugin:
    kind: ClassVar[str]

    def __init__(self, reads: Any, writes: Any, settings: Any, state: State | None) -> None:
        if settings is not None and not is_dataclass_type(settings):
            raise TypeError(f"expected a dataclass for the settings, found {spell(settings)}")
        self.reader, self.writer, self.state = Reader(reads), Writer(writes), state
        self.setting_names = [field.name for field in dataclasses.fields(settings)] if settings else []
        self._settings_codec = codec(settings) if settings else None
        # The last arguments of a function that takes settings.
        self._settings: tuple[Any, ...] = ()

    def configure(self, settings: str) -> None:
        if self._settings_codec:
            try:
                self._settings = (self._settings_codec.load(json.loads(settings)),)
            except Mismatch as error:
                raise ValueError(f"setting {error}") from None


class Transform(Plugin):
    kind = "transform"

    def __init__(
        self, function: Callable[..., Any], reads: Any, writes: Any, many: bool, settings: Any, state: State | None
    ) -> None:
        super().__init__(reads, writes, settings, state)
        self._function, self._many = function, many

    def transform(self, batch: Batch) -> Output:
        function, settings = self._function, self._settings
        return self._run(batch, lambda _, row: self.writer.copy(function(row, *settings), self._many))

    def _run(self, batch: Batch, each: Callable[[int, Any], list[Cells]]) -> Output:
        rows: list[Cells] = []
        parents: list[int] = []
        rejections, make = self.reader.unreadable(batch), self.reader.make
        for index, cells in enumerate(self.reader.cells(batch)):
            if index not in rejections:
                try:
                    if emitted := each(index, make(*cells)):
                        rows += emitted
                        parents += [index] * len(emitted)
                except Reject as reason:
                    rejections[index] = str(reason)
        return Output(self.writer.batch(rows), parents, rejections)


class Rule(Transform):
    kind = "rule"

    def judge(self, batch: Batch, groups: list[int], stored: list[bytes]) -> tuple[Output, list[bytes]]:
        if (kept := self.state) is None:
            return self.transform(batch), [b""] * len(stored)
        states = list(stored)
        decoded: dict[int, Any] = {}

        def each(index: int, row: Any) -> list[Cells]:
            group = groups[index]
            # Taken out until the row is accepted, so that after a rejection the bytes are the state.
            state = decoded.pop(group, None)
            if state is None:
                state = kept.decode(states[group]) if states[group] else kept.new()
            emitted = self.writer.copy(self._function(row, state, *self._settings), self._many)
            states[group], decoded[group] = kept.encode(state), state
            return emitted

        return self._run(batch, each), states


class Aggregate(Plugin):
    kind = "aggregate"
    state: State

    def __init__(self, reads: Any, writes: Any, settings: Any, state: State, configured: Iterable[str]) -> None:
        """`configured` names the methods that take settings."""
        super().__init__(reads, writes, settings, state)
        self._configured = set(configured)

    def _method(self, name: str) -> Callable[..., Any]:
        method: Callable[..., Any] = getattr(self.state.new, name)
        return (lambda *arguments: method(*arguments, *self._settings)) if name in self._configured else method

    def add(self, batch: Batch, groups: list[int], group_count: int) -> tuple[list[bytes], Rejections]:
        rejections = self.reader.unreadable(batch)
        try:
            states = self._add_in_place(batch, groups, rejections)
        except Reject:
            states = self._add_apart(batch, groups, rejections)
        return [
            self.state.encode(states[group]) if group in states else b"" for group in range(group_count)
        ], rejections

    def _add_in_place(self, batch: Batch, groups: list[int], rejections: Rejections) -> dict[int, Any]:
        states: dict[int, Any] = {}
        add, make = self._method("add"), self.reader.make
        for index, (group, cells) in enumerate(zip(groups, self.reader.cells(batch), strict=True)):
            if index not in rejections:
                if group not in states:
                    states[group] = self.state.new()
                add(states[group], make(*cells))
        return states

    def _add_apart(self, batch: Batch, groups: list[int], rejections: Rejections) -> dict[int, Any]:
        """Slower, but a rejected row can spoil only a state of its own."""
        states: dict[int, Any] = {}
        add, merge = self._method("add"), self._method("merge")
        for index, (group, cells) in enumerate(zip(groups, self.reader.cells(batch), strict=True)):
            if index not in rejections:
                state = self.state.new()
                try:
                    add(state, self.reader.make(*cells))
                except Reject as reason:
                    rejections[index] = str(reason)
                    continue
                if states.setdefault(group, state) is not state:
                    merge(states[group], state)
        return states

    def merge(self, states: list[bytes], runs: list[int]) -> list[bytes]:
        return list(map(self.state.encode, self._merged(states, runs)))

    def finish(self, states: list[bytes], runs: list[int]) -> Batch:
        finish = self._method("finish")
        return self.writer.batch([self.writer.cells(finish(state)) for state in self._merged(states, runs)])

    def _merged(self, states: list[bytes], runs: list[int]) -> Iterator[Any]:
        merge, start = self._method("merge"), 0
        for end in runs:
            state = self.state.decode(states[start])
            for other in states[start + 1 : end]:
                merge(state, self.state.decode(other))
            yield state
            start = end
