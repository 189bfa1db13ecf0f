"""Rows, settings, and what a function may return."""

import unittest
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from types import ModuleType
from typing import Annotated, Any, Literal

from streamhost import Column, Reject, rule, transform
from streamhost._decorators import plugin_in
from streamhost._rows import Batch

from .support import Number, configured, numbers, rows


@transform
def count_up(number: Number) -> Iterator[Number]:
    reused = Number(0)
    for reused.n in range(number.n):
        yield reused
    if number.n == 3:
        raise Reject("three")


@dataclass
class Settings:
    limit: float
    since: datetime | None
    side: Literal["over", "under"] = "over"
    weights: dict[str, list[int]] = field(default_factory=dict)


@transform
def over(number: Number, settings: Settings) -> Number | None:
    return number if number.n > settings.limit else None


class Rows(unittest.TestCase):
    def test_a_decorated_function_is_an_ordinary_one(self) -> None:
        self.assertEqual(over(Number(2), Settings(1, None)), Number(2))

    def test_none_drops_a_row(self) -> None:
        output = configured(over, '{"limit": 1}').transform(numbers(1, 2, 0, 3))
        self.assertEqual((rows(output.rows), output.parents), ([(2,), (3,)], [1, 3]))

    def test_a_rejected_row_leaves_no_output(self) -> None:
        output = configured(count_up).transform(numbers(2, 3, 0, 1))
        self.assertEqual((rows(output.rows), output.parents), ([(0,), (1,), (0,)], [0, 0, 3]))
        self.assertEqual(output.rejections, {1: "three"})

    def test_an_unexpected_null_rejects_its_row_and_names_the_column(self) -> None:
        output = configured(count_up).transform(numbers(None, 1))
        self.assertEqual(output.parents, [1])
        self.assertIn("column `n`, found null", output.rejections[0])

    def test_columns_may_be_renamed_and_fields_given_by_keyword(self) -> None:
        @dataclass(kw_only=True)
        class Origin:
            offset: Annotated[int, Column("@offset")]
            name: Annotated[str | None, Column("A name")]

        @transform
        def same(origin: Origin) -> Origin:
            return origin

        plugin = configured(same)
        columns = [(field.column, field.column_type) for field in plugin.reader.fields]
        self.assertEqual(columns, [("@offset", "integer"), ("A name", "text")])
        self.assertEqual(rows(plugin.transform(Batch(1, [[7], [None]])).rows), [(7, None)])

    def test_a_row_may_have_no_fields(self) -> None:
        @dataclass
        class Nothing:
            pass

        @transform
        def same(nothing: Nothing) -> Nothing:
            return nothing

        self.assertEqual(configured(same).transform(Batch(2, [])).rows, Batch(2, []))

    def test_output_is_held_to_its_hints(self) -> None:
        @dataclass
        class Out:
            n: int
            at: datetime

        @transform
        def give(_: Number) -> Out:
            return given  # type: ignore[no-any-return]

        given: Any
        now, wrong = datetime(2024, 1, 1, tzinfo=UTC), list[Any]([1.5, None])
        for given, message in [  # noqa: B007, since `give` reads it
            (Out(wrong[0], now), "Out.n: expected int, found 1.5"),
            (Out(wrong[1], now), "Out.n: expected int, found None"),
            (Out(2**63, now), "Out.n: .* 64 bits"),
            (Out(1, datetime(2024, 1, 1)), "Out.at: .* time zone"),
            ({"n": 1}, "return Out, found {'n': 1}"),
        ]:
            with self.subTest(message), self.assertRaisesRegex(TypeError, message):
                configured(give).transform(numbers(1))


class Configuring(unittest.TestCase):
    def test_settings_are_typed_and_take_defaults(self) -> None:
        plugin = configured(over, '{"limit": 1, "since": "2024-01-01T02:00:00+02:00", "weights": {"a": [1]}}')
        self.assertEqual(plugin.setting_names, ["limit", "since", "side", "weights"])
        self.assertEqual(plugin._settings, (Settings(1.0, datetime(2024, 1, 1, tzinfo=UTC), "over", {"a": [1]}),))

    def test_an_error_names_the_setting(self) -> None:
        for settings, message in {
            "{}": "setting `limit`: expected a value, found none",
            '{"limit": "high"}': "setting `limit`: expected a number, found 'high'",
            '{"limit": true}': "setting `limit`: expected a number",
            '{"limit": 1, "side": "up"}': "setting `side`: expected one of over, under",
            '{"limit": 1, "since": "2024-01-01"}': "setting `since`: expected a time",
            '{"limit": 1, "limt": 2}': "setting `limt`: Settings has no such field",
        }.items():
            with self.subTest(settings), self.assertRaisesRegex(ValueError, message):
                configured(over, settings)


class Mistakes(unittest.TestCase):
    def test_a_signature_is_checked_where_it_is_written(self) -> None:
        @dataclass
        class Nested:
            items: list[int]

        def no_hint(number: Number):  # type: ignore[no-untyped-def]
            pass

        def no_dataclass(number: int) -> None:
            pass

        def no_column(nested: Nested) -> Number | None:
            pass

        def misnamed(number: Number, options: Settings) -> Number | None:
            pass

        functions: list[tuple[Any, str]] = [
            (no_hint, "needs a type hint for what it returns"),
            (no_dataclass, "expected a dataclass for a row, found int"),
            (no_column, r"Nested.items: expected str, .* found list\[int\]"),
            (misnamed, r"to take \(row\), then `settings`"),
        ]
        for function, message in functions:
            with self.subTest(message), self.assertRaisesRegex(TypeError, message):
                transform(function)
        with self.assertRaisesRegex(TypeError, "each field of the state Settings needs a default"):
            rule(misnamed)

    def test_a_module_has_just_one_plugin(self) -> None:
        module = ModuleType("plugin")
        with self.assertRaisesRegex(TypeError, "in plugin.py, found none"):
            plugin_in(module)
        vars(module).update(over=over, alias=over)
        self.assertEqual(plugin_in(module).kind, "transform")
        vars(module).update(count_up=count_up)
        with self.assertRaisesRegex(TypeError, "found alias, count_up"):
            plugin_in(module)
