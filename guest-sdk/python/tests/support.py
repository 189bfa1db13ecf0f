"""What the tests share."""

from dataclasses import dataclass
from typing import Any

from streamhost._decorators import plugin_of
from streamhost._rows import Batch


@dataclass
class Number:
    n: int


def configured(decorated: object, settings: str = "{}") -> Any:
    plugin = plugin_of(decorated)
    assert plugin is not None
    plugin.configure(settings)
    return plugin


def numbers(*values: int | None) -> Batch:
    return Batch(len(values), [values])


def rows(batch: Batch) -> list[tuple[Any, ...]]:
    return list(zip(*batch.columns, strict=True))
