"""Batches and states, to and from the types of plugin.wit. It can be imported only inside a component."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import accumulate, pairwise
from typing import Any

from wit_world.exports import decimals, guest, timers

from ._plugin import Output, Rejections
from ._report import printable
from ._rows import MAX_SCALE, Batch, Field
from ._timers import Keys, TimedVerdicts

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_FIRST_MICROS = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND
_LAST_MICROS = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MICROSECOND


def unpack(packed: Any) -> list[bytes]:
    data = packed.data
    return [data[start:end] for start, end in pairwise([0, *packed.ends])]


def pack(items: Sequence[bytes]) -> Any:
    return guest.Packed(list(accumulate(map(len, items))), b"".join(items))


def fields(row: list[Field]) -> list[Any]:
    return [guest.Field(field.column, guest.ColumnType[field.column_type.upper()]) for field in row]


def scales(reads: list[Field], writes: list[Field]) -> Any:
    """A Decimal that is read takes a column of any scale, unless it states one."""

    def scale(field: Field) -> int | None:
        return MAX_SCALE if field.kind is Decimal and field.scale is None else field.scale

    return decimals.Scales(list(map(scale, reads)), list(map(scale, writes)))


def read(batch: Any, row: list[Field]) -> Batch:
    return Batch(batch.rows, [_read(column, field.kind) for column, field in zip(batch.columns, row, strict=True)])


def _read(column: Any, kind: type) -> list[Any]:
    values = column.values.value
    if kind is str:
        values = list(map(bytes.decode, unpack(values)))
    elif kind is Decimal:
        values = [Decimal(text.decode() or 0) for text in unpack(values)]
    elif kind is bytes:
        values = unpack(values)
    elif kind is bool:
        values = list(map(bool, values))
    elif kind is datetime:
        values = read_times(values)
    cells: list[Any] = values
    for index, byte in enumerate(column.nulls):
        if byte:
            for row in range(8 * index, min(8 * index + 8, len(cells))):
                if byte >> row % 8 & 1:
                    cells[row] = None
    return cells


def read_times(micros: list[int]) -> list[datetime]:
    # Rows often share a time, and making one is slow.
    times = {count: _EPOCH + _MICROSECOND * count for count in set(micros)}
    return list(map(times.__getitem__, micros))


def write(batch: Batch, row: list[Field]) -> Any:
    return guest.Batch(batch.rows, [_write(cells, field.kind) for cells, field in zip(batch.columns, row, strict=True)])


def _write(cells: Sequence[Any], kind: type) -> Any:
    nulls = bytearray()
    if None in cells:
        nulls = bytearray((len(cells) + 7) // 8)
        for row, cell in enumerate(cells):
            if cell is None:
                nulls[row // 8] |= 1 << row % 8
        blank = _EPOCH if kind is datetime else kind()
        cells = [blank if cell is None else cell for cell in cells]
    if kind is str:
        values = guest.Values_Blobs(pack(list(map(str.encode, cells))))
    elif kind is Decimal:
        values = guest.Values_Blobs(pack([str(cell).encode() for cell in cells]))
    elif kind is bytes:
        values = guest.Values_Blobs(pack(cells))
    elif kind is bool:
        values = guest.Values_Booleans(bytes(cells))
    elif kind is float:
        values = guest.Values_Floats(list(map(float, cells)))
    elif kind is datetime:
        values = guest.Values_Integers([(time - _EPOCH) // _MICROSECOND for time in cells])
    else:
        values = guest.Values_Integers(list(cells))
    return guest.Column(bytes(nulls), values)


def rejections(reasons: Rejections) -> list[Any]:
    return [guest.Rejection(row, printable(reason)) for row, reason in sorted(reasons.items())]


def output(made: Output, row: list[Field]) -> Any:
    return guest.Output(write(made.rows, row), made.parents, rejections(made.rejections))


def read_keys(keys: Any) -> Keys:
    times = [None if micros is None else _EPOCH + _MICROSECOND * micros for micros in keys.timers]
    return Keys(unpack(keys.states), times)


def read_drain_from(micros: int) -> datetime | None:
    """None if no timer can be that late. The host's number may lie beyond either end of a datetime's range."""
    return None if micros > _LAST_MICROS else _EPOCH + _MICROSECOND * max(micros, _FIRST_MICROS)


def timed_verdicts(made: TimedVerdicts, row: list[Field]) -> Any:
    keys = timers.Keys(pack(made.keys.states), _optional_micros(made.keys.timers))
    return timers.TimedVerdicts(output(made.output, row), _optional_micros(made.fired_at), keys)


def _optional_micros(times: list[datetime | None]) -> list[int | None]:
    return [None if time is None else (time - _EPOCH) // _MICROSECOND for time in times]
