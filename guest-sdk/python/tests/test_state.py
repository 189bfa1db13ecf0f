"""Aggregates, rules, and their stored state."""

import math
import unittest
from dataclasses import dataclass, field, make_dataclass
from datetime import UTC, datetime
from typing import Any, Self

from streamhost import OldState, Reject, aggregate, rule
from streamhost._state import StateType

from .support import Number, configured, numbers, rows


@dataclass
class Scale:
    factor: int = 1


@aggregate
@dataclass
class Sum:
    total: int = 0

    def add(self, number: Number) -> None:
        self.total += number.n
        if number.n < 0:
            raise Reject("negative")

    def merge(self, other: Self) -> None:
        self.total += other.total

    def finish(self, settings: Scale) -> Number:
        return Number(self.total * settings.factor)


@dataclass
class Seen:
    total: int = 0
    history: list[int] = field(default_factory=list)


@rule(state_version=2, migrate=lambda old: old.decode(Seen))
def running(number: Number, seen: Seen) -> Number:
    seen.total += number.n
    seen.history.append(number.n)
    if number.n < 0:
        raise Reject("negative")
    return Number(seen.total)


class Aggregates(unittest.TestCase):
    def test_adds_merges_and_finishes(self) -> None:
        plugin = configured(Sum, '{"factor": 10}')
        states, rejections = plugin.add(numbers(1, 2, 3, 4), [0, 1, 0, 2], 3)
        self.assertEqual(rejections, {})
        self.assertEqual(rows(plugin.finish(plugin.merge(states, [2, 3]), [1, 2])), [(60,), (40,)])

    def test_a_rejected_row_leaves_no_trace(self) -> None:
        plugin = configured(Sum)
        states, rejections = plugin.add(numbers(1, -5, 2, -1, None), [0, 0, 0, 1, 2], 3)
        self.assertEqual((states, sorted(rejections)), ([plugin.state.encode(Sum(3)), b"", b""], [1, 3, 4]))

    def test_names_what_is_missing(self) -> None:
        with self.assertRaisesRegex(TypeError, r"needs a method add\(self, row\)"):
            aggregate(Scale)
        with self.assertRaisesRegex(TypeError, "expected @dataclass on Bare, below @aggregate"):
            aggregate(type("Bare", (), {}))


class Rules(unittest.TestCase):
    def test_state_is_kept_for_each_key_and_a_rejection_undone(self) -> None:
        plugin = configured(running)
        stored = [plugin.state.encode(Seen(10, [10])), b"", b""]
        output, states = plugin.judge(numbers(1, -1, 5, 2, -1), [0, 0, 1, 0, 2], stored)
        self.assertEqual((rows(output.rows), sorted(output.rejections)), ([(11,), (5,), (13,)], [1, 4]))
        self.assertEqual(states, [plugin.state.encode(Seen(13, [10, 1, 2])), plugin.state.encode(Seen(5, [5])), b""])

    def test_migration_fills_new_fields_and_leaves_no_state_alone(self) -> None:
        state = configured(running).state
        self.assertEqual(state.migrate(1, [StateType(Sum).encode(Sum(4)), b""]), [state.encode(Seen(4, [])), b""])

    def test_migration_drops_no_field_unasked(self) -> None:
        with self.assertRaisesRegex(ValueError, "`history`: Sum has no such field"):
            OldState(2, Seen()).decode(Sum)

    def test_another_version_needs_migrate(self) -> None:
        with self.assertRaisesRegex(ValueError, "expected state of version 1, found version 2.*migrate="):
            configured(Sum).state.migrate(2, [])


@dataclass
class Everything:
    text: str
    large: int
    floats: list[float]
    flag: bool
    time: datetime
    raw: bytes
    absent: int | None
    names: set[str]
    by_name: dict[str, Number]
    by_pair: dict[tuple[int, str], int]


@dataclass
class Chain:
    rest: "Chain | None" = None


class Encoding(unittest.TestCase):
    def test_the_stored_form_never_changes(self) -> None:
        time, floats = datetime(2024, 1, 2, 3, 4, 5, 6, tzinfo=UTC), [0.1, -0.0, math.inf]
        state = Everything("é", 2**70, floats, True, time, b"\xff", None, {"b", "a"}, {"k": Number(1)}, {(1, "x"): 2})
        stored = (
            b'\x01{"text":"\\u00e9","large":1180591620717411303424,"floats":[0.1,-0.0,Infinity],"flag":true,'
            b'"time":"2024-01-02T03:04:05.000006+00:00","raw":"/w==","absent":null,"names":["a","b"],'
            b'"by_name":{"k":{"n":1}},"by_pair":[[[1,"x"],2]]}'
        )
        layout = (
            "python 1 {absent: int?, by_name: dict[str, {n: int}], by_pair: dict[tuple[int, str], int], flag: bool, "
            "floats: list[float], large: int, names: set[str], raw: bytes, text: str, time: datetime}"
        )
        kept = StateType(Everything)
        self.assertEqual((kept.encode(state), kept.decode(stored), kept.layout), (stored, state, layout))

    def test_the_layout_follows_names_and_types_but_not_order(self) -> None:
        def layout(*fields: tuple[str, Any]) -> str:
            return StateType[Any](make_dataclass("State", fields)).layout

        self.assertEqual(layout(("a", int), ("b", str)), layout(("b", str), ("a", int)))
        self.assertEqual(len({layout(("a", int)), layout(("b", int)), layout(("a", float))}), 3)

    def test_a_wrong_value_is_not_stored(self) -> None:
        with self.assertRaisesRegex(ValueError, "Sum: `total`: expected an integer, found 0.5"):
            StateType(Sum).encode(Sum(0.5))  # type: ignore[arg-type]

    def test_foreign_bytes_are_refused(self) -> None:
        for stored in [b"\x02{}", b"\x01", b'\x01{"total":', b'\x01{"total":"1"}']:
            with self.subTest(stored), self.assertRaisesRegex(ValueError, "cannot read the stored state as Sum"):
                StateType(Sum).decode(stored)

    def test_a_type_that_cannot_be_stored_is_refused(self) -> None:
        with self.assertRaisesRegex(TypeError, "Chain.rest: Chain cannot contain itself"):
            StateType(Chain)
        with self.assertRaisesRegex(TypeError, "State.items: expected str, .* found list"):
            StateType(make_dataclass("State", [("items", list)]))
