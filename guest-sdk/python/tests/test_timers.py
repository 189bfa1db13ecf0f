"""Rules with timers."""

import random
import unittest
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

from streamhost import KeyContext, Reject, rule
from streamhost._timers import Keys, TimedVerdicts

from .support import Number, configured, numbers, rows

REJECTED = 13
CANCELS = 0
CLEARS = 7

# An input row's group, time in seconds, and `n`.
Input = tuple[int, int, int | None]


@dataclass
class Event:
    name: str
    total: int


@dataclass
class Total:
    n: int = 0


@dataclass
class Settings:
    repeat_seconds: int = 10


def fired(total: Total, key: KeyContext, settings: Settings) -> Iterator[Event]:
    """Counts the total down, and repeats until it is 0. It changes the state and the timer after its `yield`."""
    assert key.timer is None
    if total.n == 1000:
        raise Reject("too much")
    yield Event("drain" if key.is_drain else "timeout", total.n - 1)
    total.n -= 1
    if total.n > 0:
        key.set_timer_after(timedelta(seconds=settings.repeat_seconds))
    else:
        key.clear_state()


@rule(on_timer=fired, state_version=2, migrate=lambda old: old.decode(Total))
def seen(number: Number, total: Total, key: KeyContext, settings: Settings) -> Event:
    """Adds `n` to the total, and sets the timer `n` seconds ahead."""
    total.n += number.n
    key.set_timer_after(timedelta(seconds=number.n))
    if number.n == CANCELS:
        key.cancel_timer()
    if number.n in (CLEARS, REJECTED):
        key.clear_state()
    if number.n == REJECTED:
        raise Reject("unlucky")
    return Event("row", total.n)


def at(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def keys(*pairs: tuple[int | None, int | None]) -> Keys:
    """Takes each key's total and timer."""
    states = [b"" if total is None else configured(seen).state.encode(Total(total)) for total, _ in pairs]
    return Keys(states, [None if timer is None else at(timer) for _, timer in pairs])


def judge(inputs: list[Input], before: Keys, drain_from: datetime | None = None) -> Any:
    batch = numbers(*(n for _, _, n in inputs))
    times = [at(time) for _, time, _ in inputs]
    return configured(seen).judge_timed(batch, times, [group for group, _, _ in inputs], before, drain_from)


def events(verdicts: TimedVerdicts, first_row: int = 0) -> list[str]:
    """Each output row as `parent: name total`, then ` at time` if a timer made it."""
    made = zip(rows(verdicts.output.rows), verdicts.output.parents, verdicts.fired_at, strict=True)
    return [
        f"{first_row + parent}: {name} {total}" + (f" at {time.timestamp():.0f}" if time else "")
        for (name, total), parent, time in made
    ]


class Firing(unittest.TestCase):
    def test_a_timer_fires_after_the_rows_of_its_time_and_before_later_rows_of_its_key(self) -> None:
        verdicts = judge([(0, 5, 2), (0, 30, 4)], keys((1, 5), (9, 1)))
        expected = ["0: row 3", "1: timeout 2 at 7", "1: timeout 1 at 17", "1: timeout 0 at 27", "1: row 4"]
        self.assertEqual(events(verdicts), expected)
        self.assertEqual(verdicts.keys, keys((4, 34), (9, 1)))

    def test_a_rejected_row_changes_nothing_but_the_firings_before_it_stand(self) -> None:
        inputs: list[Input] = [(0, 6, REJECTED), (1, 6, None), (2, 6, REJECTED), (3, 6, REJECTED)]
        verdicts = judge(inputs, keys((3, 5), (1, 5), (4, 8), (None, None)))
        self.assertEqual(events(verdicts), ["0: timeout 2 at 5", "1: timeout 0 at 5"])
        self.assertEqual(sorted(verdicts.output.rejections), [0, 1, 2, 3])
        self.assertEqual(verdicts.keys, keys((2, 15), (None, None), (4, 8), (None, None)))

    def test_a_row_can_cancel_the_timer_or_clear_the_state_and_cannot_set_a_timer_in_the_past(self) -> None:
        verdicts = judge([(0, 1, CANCELS), (1, 1, CLEARS), (2, 1, -4)], keys((5, 9), (5, 9), (5, 9)))
        self.assertEqual(verdicts.keys, keys((5, None), (None, 8), (1, 1)))

    def test_fire_fires_each_timer_once_and_a_drain_sets_none(self) -> None:
        verdicts = configured(seen).fire(keys((5, 19), (5, 20), (None, 3)), at(20))
        self.assertEqual(events(verdicts), ["0: timeout 4 at 19", "1: drain 4 at 20", "2: timeout -1 at 3"])
        self.assertEqual(verdicts.keys, keys((4, 29), (4, None), (None, None)))

    def test_a_firing_before_a_row_can_be_a_drain(self) -> None:
        verdicts = judge([(0, 100, 1)], keys((9, 15)), at(20))
        self.assertEqual(events(verdicts), ["0: timeout 8 at 15", "0: drain 7 at 25", "0: row 8"])

    def test_a_firing_that_raises_or_does_not_advance_fails_the_call(self) -> None:
        with self.assertRaisesRegex(Reject, "too much"):
            judge([(0, 9, 1)], keys((1000, 1)))
        due = keys((5, 4))
        with self.assertRaisesRegex(ValueError, "was set again to 1970-01-01T00:00:04"):
            configured(seen, '{"repeat_seconds": 0}').fire(due, None)

    def test_a_malformed_call_is_an_error(self) -> None:
        with self.assertRaisesRegex(ValueError, "a timer to fire for group 0"):
            configured(seen).fire(keys((1, None)), None)
        with self.assertRaisesRegex(TypeError, "upgrade streamhost"):
            configured(seen).judge(numbers(1), [0], [b""])

    def test_any_way_of_cutting_the_rows_into_calls_gives_the_same_output(self) -> None:
        for seed in range(100):
            chance = random.Random(seed)
            times = sorted(chance.randrange(200) for _ in range(60))
            inputs = [(chance.randrange(4), time, chance.choice([None, *range(-3, 15)])) for time in times]
            drain_from = at(chance.randrange(200)) if seed % 2 else None
            kept = keys(*[(None, None)] * 4)
            whole = judge(inputs, kept, drain_from)
            output: list[str] = []
            rejections: dict[int, str] = {}
            first_row = 0
            while first_row < len(inputs):
                end = first_row + chance.randrange(7)
                part = judge(inputs[first_row:end], kept, drain_from)
                output += events(part, first_row)
                rejections |= {first_row + row: reason for row, reason in part.output.rejections.items()}
                kept = part.keys
                first_row = end
            with self.subTest(seed=seed):
                self.assertTrue(any(whole.fired_at))
                self.assertEqual((output, rejections, kept), (events(whole), whole.output.rejections, whole.keys))


class Context(unittest.TestCase):
    def test_a_timer_is_kept_in_utc(self) -> None:
        key = KeyContext.for_row(at(0))
        key.set_timer(at(5).astimezone(timezone(timedelta(hours=-3))))
        self.assertEqual(str(key.timer), "1970-01-01 00:00:05+00:00")

    def test_a_wrong_type_is_refused(self) -> None:
        key = KeyContext.for_drain(at(0))
        with self.assertRaisesRegex(TypeError, "expected a datetime with a time zone"):
            key.set_timer(at(5).replace(tzinfo=None))
        with self.assertRaisesRegex(TypeError, "expected a timedelta .* found 5"):
            key.set_timer_after(5)  # type: ignore[arg-type]


class Signatures(unittest.TestCase):
    def test_timers_combine_with_migration(self) -> None:
        state = configured(seen).state
        self.assertEqual((state.version, state.migrate(1, keys((4, None)).states)), (2, keys((4, None)).states))

    def test_on_timer_and_the_context_go_together(self) -> None:
        def without_key(number: Number, total: Total) -> None: ...

        with self.assertRaisesRegex(TypeError, r"without_key to take \(row, state, key\)"):
            rule(on_timer=fired)(without_key)
        with self.assertRaisesRegex(TypeError, r"seen takes a KeyContext.*on_timer=function"):
            rule(seen)

    def test_the_two_functions_must_agree(self) -> None:
        def no_settings(total: Total, key: KeyContext) -> None: ...
        def other_state(total: Number, key: KeyContext, settings: Settings) -> None: ...
        def other_row(total: Total, key: KeyContext, settings: Settings) -> list[Number]:
            return []

        mistakes: list[tuple[Any, str]] = [
            (no_settings, "the same type of settings"),
            (other_state, "`total` of .*other_state to be Total, found Number"),
            (other_row, "the same type of row, found Event and Number"),
            ("fired", "expected a function for on_timer"),
        ]
        for on_timer, message in mistakes:
            with self.subTest(message), self.assertRaisesRegex(TypeError, message):
                rule(on_timer=on_timer)(seen)
