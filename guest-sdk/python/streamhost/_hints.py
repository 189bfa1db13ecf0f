"""Reading an author's type hints."""

import dataclasses
import types
import typing
from typing import Any


def is_dataclass_type(hint: Any) -> bool:
    return isinstance(hint, type) and dataclasses.is_dataclass(hint)


def without_none(hint: Any) -> tuple[Any, bool]:
    """Splits `T | None` into T and True. Any other hint comes back whole, with False."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType):
        others = [member for member in typing.get_args(hint) if member is not types.NoneType]
        if len(others) == 1:
            return others[0], True
    return hint, False


def spell(hint: Any) -> str:
    return hint.__name__ if isinstance(hint, type) else str(hint)
