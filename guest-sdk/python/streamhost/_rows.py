"""Dataclasses as rows: their columns, and the checks of what goes into each."""

import dataclasses
import reprlib
import typing
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from operator import attrgetter
from types import NoneType
from typing import Any, NamedTuple

from ._hints import is_dataclass_type, spell, without_none

_TYPES = {
    str: "text",
    int: "integer",
    float: "float",
    Decimal: "text",
    bool: "boolean",
    datetime: "time",
    bytes: "bytes",
}
MAX_SCALE = 38

Cells = tuple[Any, ...]


@dataclasses.dataclass(frozen=True)
class Column:
    """Describes a field's column.

    `Annotated[str, Column("ID EQP")]` gives it another name. `Annotated[Decimal, Column(scale=2)]` gives a decimal its
    number of digits after the point, which one that is written needs.
    """

    name: str | None = None
    scale: int | None = None


class Batch(NamedTuple):
    """Columns of Python's own values, with None for null."""

    rows: int
    columns: Sequence[Sequence[Any]]


class Field(NamedTuple):
    attribute: str
    column: str
    kind: type
    optional: bool
    scale: int | None

    @property
    def column_type(self) -> str:
        return _TYPES[self.kind]


def _field(cls: type, attribute: str, hint: Any) -> Field:
    hint, optional = without_none(hint)
    note = Column()
    if typing.get_origin(hint) is typing.Annotated:
        hint, *notes = typing.get_args(hint)
        note = next((other for other in notes if isinstance(other, Column)), note)
        hint, optional_inside = without_none(hint)
        optional |= optional_inside
    if hint not in _TYPES:
        raise TypeError(
            f"{cls.__name__}.{attribute}: expected str, int, float, Decimal, bool, datetime or bytes, "
            f"or one of these `| None`, found {spell(hint)}"
        )
    if note.scale is not None and (hint is not Decimal or note.scale not in range(MAX_SCALE + 1)):
        raise TypeError(f"{cls.__name__}.{attribute}: only a Decimal has a scale, which is from 0 to {MAX_SCALE}")
    return Field(attribute, attribute if note.name is None else note.name, hint, optional, note.scale)


def _fields(cls: Any, wanted: Callable[[dataclasses.Field[Any]], bool]) -> list[Field]:
    if not is_dataclass_type(cls):
        raise TypeError(f"expected a dataclass for a row, found {spell(cls)}")
    hints = typing.get_type_hints(cls, include_extras=True)
    return [_field(cls, field.name, hints[field.name]) for field in dataclasses.fields(cls) if wanted(field)]


class Reader:
    def __init__(self, cls: Any) -> None:
        self.fields = _fields(cls, lambda field: field.init)
        self.make: Callable[..., Any] = cls
        if any(field.kw_only for field in dataclasses.fields(cls)):
            names = [field.attribute for field in self.fields]
            self.make = lambda *cells: cls(**dict(zip(names, cells, strict=True)))

    def cells(self, batch: Batch) -> Iterable[Cells]:
        return zip(*batch.columns, strict=True) if self.fields else [()] * batch.rows

    def unreadable(self, batch: Batch) -> dict[int, str]:
        """The rows with a null that their field cannot hold, and the reason to reject each."""
        reasons: dict[int, str] = {}
        for field, values in zip(self.fields, batch.columns, strict=True):
            if not field.optional and None in values:
                reason = (
                    f"expected a value in column `{field.column}`, found null; "
                    "add `| None` to that field's type to accept nulls"
                )
                reasons = {row: reason for row, value in enumerate(values) if value is None} | reasons
        return reasons


class Writer:
    def __init__(self, cls: Any) -> None:
        self.cls = cls
        self.fields = _fields(cls, lambda _: True)
        for field in self.fields:
            if field.kind is Decimal and field.scale is None:
                raise TypeError(
                    f"{cls.__name__}.{field.attribute}: a Decimal that is written needs a scale, "
                    "as in `Annotated[Decimal, Column(scale=2)]`"
                )
        names = [field.attribute for field in self.fields]
        # attrgetter is much faster, but gives a tuple only for two names or more.
        self._get: Callable[[Any], Cells] = (
            attrgetter(*names) if len(names) > 1 else lambda row: tuple(getattr(row, name) for name in names)
        )

    def cells(self, row: Any) -> Cells:
        """Copies the values, since the author may change the row afterwards."""
        if not isinstance(row, self.cls):
            raise TypeError(f"expected the plugin to return {self.cls.__name__}, found {reprlib.repr(row)}")
        return self._get(row)

    def copy(self, returned: Any, many: bool) -> list[Cells]:
        """The cells of what a function returned: None, or else one row or `many`."""
        if returned is None:
            return []
        return list(map(self.cells, returned)) if many else [self.cells(returned)]

    def batch(self, rows: list[Cells]) -> Batch:
        columns = list(zip(*rows, strict=True)) if rows else [()] * len(self.fields)
        for field, values in zip(self.fields, columns, strict=True):
            if problem := _problem(field, values):
                raise TypeError(f"{self.cls.__name__}.{field.attribute}: {problem}")
        return Batch(len(rows), columns)


def _problem(field: Field, values: Cells) -> str | None:
    """Nothing holds a dataclass to its hints, and a wrong value would trap on its way to the host."""
    allowed = (field.kind, *([int] if field.kind is float else []), *([NoneType] if field.optional else []))
    for kind in set(map(type, values)):
        if not issubclass(kind, allowed):
            found = next(value for value in values if type(value) is kind)
            return f"expected {field.kind.__name__}, found {reprlib.repr(found)}"
    if field.kind is int:
        numbers = list(filter(None, values))
        if numbers and not (min(numbers) >= -(2**63) and max(numbers) < 2**63):
            return "expected an integer that fits in 64 bits"
    if field.kind is datetime and any(time.utcoffset() is None for time in filter(None, values)):
        return "expected a datetime with a time zone, found one with none"
    return None
