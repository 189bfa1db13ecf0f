"""The exports of plugin.wit. `streamhost build` runs `load`, and the memory that results becomes the component."""

import decimal
import functools
import importlib
import logging
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from componentize_py_types import Err
from wit_world.exports import guest
from wit_world.imports import host

from . import _wire as wire
from ._decorators import plugin_in
from ._plugin import Aggregate, Plugin, Rule, Transform
from ._report import Handler, Lines, explain, printable
from ._timers import TimedRule

P = TypeVar("P", bound=Plugin)

# The standard library imports these at first use, when there are no files to import from.
_IMPORTED_LATE = ["_strptime", "unicodedata"] + [
    f"encodings.{name}" for name in ("ascii", "cp1252", "latin_1", "utf_8_sig", "utf_16", "unicode_escape")
]
_LEVELS = [(logging.ERROR, host.Level.ERROR), (logging.WARNING, host.Level.WARN), (logging.INFO, host.Level.INFO)]


def _log(level: int, line: str) -> None:
    host.log(next((name for least, name in _LEVELS if level >= least), host.Level.DEBUG), printable(line))


def _export(method: Callable[..., Any]) -> Callable[..., Any]:
    """An exception fails the call. The host then looks for the row at fault."""

    @functools.wraps(method)
    def guarded(*arguments: Any) -> Any:
        try:
            return method(*arguments)
        except BaseException as error:
            raise Err(explain(error)) from None
        finally:
            sys.stdout.flush()
            sys.stderr.flush()

    return guarded


class Guest:
    plugin: Plugin
    name: str
    version: str

    def _as(self, kind: type[P]) -> P:
        if not isinstance(self.plugin, kind) or self.plugin.kind != kind.kind:
            raise TypeError(f"expected a call for the kind {self.plugin.kind}, found one for {kind.kind}")
        return self.plugin

    def describe(self) -> Any:
        return guest.Identity(guest.Kind[self.plugin.kind.upper()], self.name, self.version, self.plugin.setting_names)

    @_export
    def configure(self, settings: str, _offered: Any) -> Any:
        # No sooner, since there is no host to call during the build.
        sys.stdout, sys.stderr = Lines(_log, logging.INFO), Lines(_log, logging.WARNING)
        logging.root.handlers = [Handler(_log)]
        self.plugin.configure(settings)
        reads, writes = wire.fields(self.plugin.reader.fields), wire.fields(self.plugin.writer.fields)
        state = self.plugin.state
        return guest.Shape(reads, writes, state.version if state else 1, state.layout if state else "")

    @_export
    def transform(self, rows: Any) -> Any:
        plugin = self._as(Transform)
        return wire.output(plugin.transform(wire.read(rows, plugin.reader.fields)), plugin.writer.fields)

    @_export
    def add(self, rows: Any, groups: list[int], group_count: int) -> Any:
        plugin = self._as(Aggregate)
        states, rejections = plugin.add(wire.read(rows, plugin.reader.fields), groups, group_count)
        return guest.Partials(wire.pack(states), wire.rejections(rejections))

    @_export
    def merge(self, states: Any, runs: list[int]) -> Any:
        return wire.pack(self._as(Aggregate).merge(wire.unpack(states), runs))

    @_export
    def finish(self, states: Any, runs: list[int]) -> Any:
        plugin = self._as(Aggregate)
        return wire.write(plugin.finish(wire.unpack(states), runs), plugin.writer.fields)

    @_export
    def judge(self, rows: Any, groups: list[int], states: Any) -> Any:
        plugin = self._as(Rule)
        output, kept = plugin.judge(wire.read(rows, plugin.reader.fields), groups, wire.unpack(states))
        return guest.Verdicts(wire.output(output, plugin.writer.fields), wire.pack(kept))

    @_export
    def migrate(self, from_version: int, states: Any) -> Any:
        if self.plugin.state is None:
            raise TypeError("the plugin has no state")
        return wire.pack(self.plugin.state.migrate(from_version, wire.unpack(states)))


class Decimals:
    def decimal_columns(self) -> Any:
        return wire.scales(Guest.plugin.reader.fields, Guest.plugin.writer.fields)


class Timers:
    def has_timers(self) -> bool:
        return isinstance(Guest.plugin, TimedRule)

    def _rule(self) -> TimedRule:
        if not isinstance(Guest.plugin, TimedRule):
            raise TypeError("the plugin has no timers")
        return Guest.plugin

    @_export
    def judge_timed(self, rows: Any, times: list[int], groups: list[int], keys: Any, drain_from: int) -> Any:
        plugin = self._rule()
        batch = wire.read(rows, plugin.reader.fields)
        verdicts = plugin.judge_timed(
            batch, wire.read_times(times), groups, wire.read_keys(keys), wire.read_drain_from(drain_from)
        )
        return wire.timed_verdicts(verdicts, plugin.writer.fields)

    @_export
    def fire(self, keys: Any, drain_from: int) -> Any:
        plugin = self._rule()
        verdicts = plugin.fire(wire.read_keys(keys), wire.read_drain_from(drain_from))
        return wire.timed_verdicts(verdicts, plugin.writer.fields)


def load(module_name: str, name: str) -> type[Guest]:
    for late in _IMPORTED_LATE:
        importlib.import_module(late)
    logging.root.setLevel(logging.INFO)
    # Python's default of 28 digits would round a column's 38, and a product has twice as many.
    decimal.getcontext().prec = 76
    sys.dont_write_bytecode = True
    try:
        module = importlib.import_module(module_name)
        Guest.plugin = plugin_in(module)
    except BaseException as error:
        # `streamhost build` picks this line out of all that componentize-py prints.
        print("\nstreamhost-error:", *explain(error).splitlines(), file=sys.stderr, flush=True)
        raise
    Guest.name, Guest.version = name, str(getattr(module, "__version__", "0.0.0"))
    return Guest
