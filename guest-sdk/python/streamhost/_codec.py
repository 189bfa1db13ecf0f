"""Typed values to and from JSON's, for settings and state. Stored state depends on these forms: never change one."""

import base64
import dataclasses
import reprlib
import typing
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from decimal import Decimal, InvalidOperation
from typing import Any, NamedTuple

from ._hints import is_dataclass_type, spell, without_none

Convert = Callable[[Any], Any]


class Mismatch(ValueError):
    """A value is not of its declared type. `path` holds the fields that lead to it."""

    def __init__(self, problem: str, *path: str) -> None:
        self.problem, self.path = problem, path
        super().__init__(f"`{'.'.join(path)}`: {problem}" if path else problem)


class Codec(NamedTuple):
    # Names no class and no order of fields, since neither is stored.
    layout: str
    dump: Convert
    load: Convert


def codec(hint: Any, within: tuple[type, ...] = ()) -> Codec:
    inner, optional = without_none(hint)
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if optional:
        return _optional(codec(inner, within))
    if hint in _SCALARS:
        return _SCALARS[hint]
    if is_dataclass_type(hint):
        return _record(hint, within)
    if origin is typing.Literal and all(type(choice) is str for choice in arguments):
        return _choice(arguments)
    if origin in (list, set) and len(arguments) == 1:
        return _collection(origin, codec(arguments[0], within))
    if origin is tuple and arguments and ... not in arguments:
        return _tuple([codec(argument, within) for argument in arguments])
    if origin is dict and len(arguments) == 2:
        return _mapping(codec(arguments[0], within), codec(arguments[1], within))
    raise TypeError(
        "expected str, int, float, Decimal, bool, datetime, bytes, a Literal of texts, or a dataclass, list[T], "
        f"set[T], dict[K, V], tuple[A, B] or `T | None` of these, found {spell(hint)}"
    )


def _expected(what: str, value: Any) -> Mismatch:
    return Mismatch(f"expected {what}, found {reprlib.repr(value)}")


def _checked(value: Any, kind: type, what: str) -> Any:
    if not isinstance(value, kind):
        raise _expected(what, value)
    return value


def _exactly(kind: type, what: str) -> Convert:
    def convert(value: Any) -> Any:
        # Not isinstance, to which True is an int.
        if type(value) is not kind:
            raise _expected(what, value)
        return value

    return convert


def _float(value: Any) -> float:
    if type(value) not in (float, int):
        raise _expected("a number", value)
    return float(value)


def _dump_decimal(value: Any) -> str:
    return str(_checked(value, Decimal, "a Decimal"))


def _load_decimal(value: Any) -> Decimal:
    try:
        return Decimal(str(value))
    except InvalidOperation:
        raise _expected("a number", value) from None


def _dump_time(value: Any) -> str:
    if not isinstance(value, datetime) or value.utcoffset() is None:
        raise _expected("a datetime with a time zone", value)
    return value.astimezone(UTC).isoformat()


def _load_time(value: Any) -> datetime:
    try:
        time = datetime.fromisoformat(value)
        if time.tzinfo is not None:
            return time.astimezone(UTC)
    except (TypeError, ValueError):
        pass
    raise _expected("a time such as 2024-01-31T12:00:00Z", value)


def _dump_bytes(value: Any) -> str:
    return base64.b64encode(_checked(value, bytes, "bytes")).decode()


def _load_bytes(value: Any) -> bytes:
    try:
        return base64.b64decode(value, validate=True)
    except (TypeError, ValueError):
        raise _expected("bytes in Base64", value) from None


_text, _integer, _boolean = _exactly(str, "text"), _exactly(int, "an integer"), _exactly(bool, "true or false")
_SCALARS: dict[Any, Codec] = {
    str: Codec("str", _text, _text),
    int: Codec("int", _integer, _integer),
    float: Codec("float", _float, _float),
    Decimal: Codec("Decimal", _dump_decimal, _load_decimal),
    bool: Codec("bool", _boolean, _boolean),
    datetime: Codec("datetime", _dump_time, _load_time),
    bytes: Codec("bytes", _dump_bytes, _load_bytes),
}


def _optional(inner: Codec) -> Codec:
    return Codec(
        f"{inner.layout}?",
        lambda value: None if value is None else inner.dump(value),
        lambda value: None if value is None else inner.load(value),
    )


def _choice(choices: tuple[str, ...]) -> Codec:
    def convert(value: Any) -> Any:
        if value not in choices:
            raise _expected(f"one of {', '.join(choices)}", value)
        return value

    return Codec(f"one of {sorted(choices)}", convert, convert)


def _collection(kind: type, item: Codec) -> Codec:
    def dump(value: Any) -> list[Any]:
        items = list(map(item.dump, _checked(value, kind, f"a {kind.__name__}")))
        # A set's own order differs from one build to the next.
        return sorted(items, key=repr) if kind is set else items

    return Codec(
        f"{kind.__name__}[{item.layout}]", dump, lambda value: kind(map(item.load, _checked(value, list, "a list")))
    )


def _tuple(items: list[Codec]) -> Codec:
    def paired(value: Any) -> Iterable[tuple[Codec, Any]]:
        if not isinstance(value, tuple | list) or len(value) != len(items):
            raise _expected(f"{len(items)} items", value)
        return zip(items, value, strict=True)

    return Codec(
        f"tuple[{', '.join(item.layout for item in items)}]",
        lambda value: [item.dump(member) for item, member in paired(value)],
        lambda value: tuple(item.load(member) for item, member in paired(value)),
    )


def _mapping(key: Codec, item: Codec) -> Codec:
    """An object if the keys are text, and otherwise a list of pairs."""
    pair, named = _tuple([key, item]), key is _SCALARS[str]

    def dump(value: Any) -> Any:
        pairs = map(pair.dump, _checked(value, dict, "a dict").items())
        return dict(pairs) if named else list(pairs)

    def load(value: Any) -> Any:
        pairs = _checked(value, dict, "a mapping").items() if named else _checked(value, list, "a list of pairs")
        return dict(map(pair.load, pairs))

    return Codec(f"dict[{key.layout}, {item.layout}]", dump, load)


def _record(cls: type, within: tuple[type, ...]) -> Codec:
    if cls in within:
        raise TypeError(f"{cls.__name__} cannot contain itself")
    hints = typing.get_type_hints(cls)
    fields: dict[str, Codec] = {}
    # What a field with no default is when it is left out: None if it may be, and otherwise an error.
    nones: dict[str, None] = {}
    required: list[str] = []
    for field in dataclasses.fields(cls):
        try:
            if not field.init:
                raise TypeError("a field with init=False cannot be read back")
            fields[field.name] = codec(hints[field.name], (*within, cls))
        except TypeError as error:
            raise TypeError(f"{cls.__name__}.{field.name}: {error}") from None
        if field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING:
            if without_none(hints[field.name])[1]:
                nones[field.name] = None
            else:
                required.append(field.name)

    def dump(value: Any) -> dict[str, Any]:
        _checked(value, cls, cls.__name__)
        members = {}
        for name, field in fields.items():
            try:
                members[name] = field.dump(getattr(value, name))
            except Mismatch as error:
                raise Mismatch(error.problem, name, *error.path) from None
        return members

    def load(value: Any) -> Any:
        members: dict[str, Any] = dict(nones)
        for name, member in _checked(value, dict, "a mapping").items():
            if name not in fields:
                raise Mismatch(f"{cls.__name__} has no such field", name)
            try:
                members[name] = fields[name].load(member)
            except Mismatch as error:
                raise Mismatch(error.problem, name, *error.path) from None
        for name in required:
            if name not in members:
                raise Mismatch("expected a value, found none", name)
        return cls(**members)

    return Codec("{" + ", ".join(f"{name}: {fields[name].layout}" for name in sorted(fields)) + "}", dump, load)
