"""State as the host keeps it: a byte that gives the format, then JSON."""

import json
from typing import Any, Generic, Self, TypeVar

from ._codec import Mismatch, codec
from ._hints import is_dataclass_type, spell

S = TypeVar("S")

_FORMAT = 1
_PREFIX = bytes([_FORMAT])
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class StateType(Generic[S]):
    def __init__(self, cls: type[S]) -> None:
        if not is_dataclass_type(cls):
            raise TypeError(f"expected a dataclass for the state, found {spell(cls)}")
        self.cls = cls
        self._codec = codec(cls)
        self.layout = f"python {_FORMAT} {self._codec.layout}"

    def encode(self, state: S) -> bytes:
        try:
            return _PREFIX + _to_json(self._codec.dump(state)).encode()
        except Mismatch as error:
            raise ValueError(f"cannot store the state {self.cls.__name__}: {error}") from None

    def decode(self, stored: bytes) -> S:
        try:
            if not stored.startswith(_PREFIX + b"{"):
                raise ValueError("this Python SDK did not write it")
            state: S = self._codec.load(json.loads(stored[1:].decode()))
        except ValueError as error:
            raise ValueError(f"cannot read the stored state as {self.cls.__name__}: {error}") from None
        return state


_types: dict[type, StateType[Any]] = {}


def state_type(cls: type[S]) -> StateType[S]:
    """Remembered, since a migration asks once for each state."""
    if cls not in _types:
        _types[cls] = StateType(cls)
    return _types[cls]


class OldState:
    """A state that another version of the plugin stored. A `migrate` function is given one."""

    version: int
    """The `state_version` that stored it. After a rollback this is higher than the plugin's own."""

    def __init__(self, version: int, state: object) -> None:
        """Stores `state` as a plugin with that `state_version` would, to test a migration."""
        self.version, self._stored = version, state_type(type(state)).encode(state)

    @classmethod
    def _of(cls, version: int, stored: bytes) -> Self:
        old = cls.__new__(cls)
        old.version, old._stored = version, stored
        return old

    def decode(self, cls: type[S]) -> S:
        """Reads it as a dataclass that has all of its fields. Any further fields take their defaults."""
        return state_type(cls).decode(self._stored)
