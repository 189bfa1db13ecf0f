"""The decorators. Each reads a signature, attaches a `Plugin`, and gives back what it was given."""

import collections.abc
import inspect
import typing
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, overload

from ._hints import spell, without_none
from ._key_context import KeyContext
from ._plugin import Aggregate, Migrate, Plugin, Rule, State, Transform
from ._timers import Callback, TimedRule

F = TypeVar("F", bound=Callable[..., Any])
C = TypeVar("C", bound=type)
OnTimer = Callable[..., Any]

_ATTRIBUTE = "_streamhost_plugin"
_MANY = (list, collections.abc.Sequence, collections.abc.Iterable, collections.abc.Iterator, collections.abc.Generator)


class _Signature:
    def __init__(self, function: Callable[..., Any], *forms: str, owner: type | None = None) -> None:
        """Each form lists the parameters before `settings`, which is known by its name."""
        self._function = function
        self.name = function.__qualname__
        # A class has no name yet while its decorator runs.
        self._names = {owner.__name__: owner} if owner else None
        code = inspect.unwrap(function).__code__
        self.parameters = list(code.co_varnames[: code.co_argcount])
        self.configured = self.parameters[-1:] == ["settings"]
        if self.configured:
            self.parameters.pop()
        if code.co_kwonlyargcount or all(len(form.split()) != len(self.parameters) for form in forms):
            expected = " or ".join(f"({form})" for form in forms)
            raise TypeError(f"expected {function.__qualname__} to take {expected}, then `settings` if it has any")

    def hint(self, name: str) -> Any:
        hints = typing.get_type_hints(self._function, localns=self._names)
        if name not in hints:
            what = "what it returns" if name == "return" else f"`{name}`"
            raise TypeError(f"{self._function.__qualname__} needs a type hint for {what}")
        return hints[name]

    def settings(self) -> Any:
        return self.hint("settings") if self.configured else None

    def writes(self) -> tuple[Any, bool]:
        """The type of the rows that the function returns, and whether it returns many of them."""
        writes = without_none(self.hint("return"))[0]
        many = typing.get_origin(writes) in _MANY
        return typing.get_args(writes)[0] if many else writes, many


def _attach(kind: type[Transform], function: F, signature: _Signature, state: State | None) -> F:
    writes, many = signature.writes()
    reads = signature.hint(signature.parameters[0])
    setattr(function, _ATTRIBUTE, kind(function, reads, writes, many, signature.settings(), state))
    return function


def _attach_timed(function: F, signature: _Signature, state: State, on_timer: OnTimer) -> F:
    if not inspect.isfunction(inspect.unwrap(on_timer)):
        raise TypeError(f"expected a function for on_timer, found {on_timer!r}")
    timer_signature = _Signature(on_timer, "state, key")
    for checked in (signature, timer_signature):
        for name, expected in zip(checked.parameters[-2:], (state.new, KeyContext), strict=True):
            if (found := checked.hint(name)) != expected:
                raise TypeError(f"expected `{name}` of {checked.name} to be {spell(expected)}, found {spell(found)}")
    both = f"{signature.name} and {timer_signature.name}"
    if signature.settings() != timer_signature.settings():
        raise TypeError(f"{both} must both take the same type of settings, or both take none")
    writes, many = signature.writes()
    timer_writes, timer_many = timer_signature.writes()
    if timer_writes != writes:
        raise TypeError(f"{both} must return the same type of row, found {spell(writes)} and {spell(timer_writes)}")
    reads = signature.hint(signature.parameters[0])
    on_row = Callback(function, many)
    plugin = TimedRule(on_row, Callback(on_timer, timer_many), reads, writes, signature.settings(), state)
    setattr(function, _ATTRIBUTE, plugin)
    return function


def transform(function: F, /) -> F:
    """Makes a transform of `function(row)` or `function(row, settings)`."""
    return _attach(Transform, function, _Signature(function, "row"), None)


@overload
def rule(function: F, /) -> F: ...
@overload
def rule(
    *, state_version: int = 1, migrate: Migrate | None = None, on_timer: OnTimer | None = None
) -> Callable[[F], F]: ...
def rule(
    function: Any = None, /, *, state_version: int = 1, migrate: Migrate | None = None, on_timer: OnTimer | None = None
) -> Any:
    """Makes a rule of a function that takes a row, then its key's state if it has one, then `settings` if any.

    A rule with `on_timer` takes a `KeyContext` after its state. The timer's function takes the same, without the row.
    """

    def decorate(function: F) -> F:
        if on_timer is not None:
            signature = _Signature(function, "row, state, key")
            timed_state = State(signature.hint(signature.parameters[1]), state_version, migrate)
            return _attach_timed(function, signature, timed_state, on_timer)
        if KeyContext in typing.get_type_hints(function).values():
            raise TypeError(
                f"{function.__qualname__} takes a KeyContext, so it needs a function for its timer; "
                "name one with `@rule(on_timer=function)`"
            )
        signature, state = _Signature(function, "row", "row, state"), None
        if len(signature.parameters) == 2:
            state = State(signature.hint(signature.parameters[1]), state_version, migrate)
        elif state_version != 1 or migrate:
            raise TypeError(f"{function.__qualname__} takes no state, so it can have no state_version or migrate")
        return _attach(Rule, function, signature, state)

    return decorate if function is None else decorate(function)


@overload
def aggregate(cls: C, /) -> C: ...
@overload
def aggregate(*, state_version: int = 1, migrate: Migrate | None = None) -> Callable[[C], C]: ...
def aggregate(cls: Any = None, /, *, state_version: int = 1, migrate: Migrate | None = None) -> Any:
    """Makes an aggregate of a dataclass with the methods `add`, `merge` and `finish`. It goes above `@dataclass`."""

    def decorate(cls: C) -> C:
        if "__dataclass_fields__" not in vars(cls):
            raise TypeError(f"expected @dataclass on {cls.__name__}, below @aggregate")
        methods = {}
        for name, form in {"add": "self, row", "merge": "self, other", "finish": "self"}.items():
            if not inspect.isfunction(getattr(cls, name, None)):
                raise TypeError(f"{cls.__name__} needs a method {name}({form})")
            methods[name] = _Signature(getattr(cls, name), form, owner=cls)
        configured = {name: method.settings() for name, method in methods.items() if method.configured}
        if len(set(configured.values())) > 1:
            raise TypeError(f"the methods of {cls.__name__} must all take the same type of settings")
        reads, writes = methods["add"].hint(methods["add"].parameters[1]), methods["finish"].hint("return")
        settings = next(iter(configured.values()), None)
        setattr(cls, _ATTRIBUTE, Aggregate(reads, writes, settings, State(cls, state_version, migrate), configured))
        return cls

    return decorate if cls is None else decorate(cls)


def plugin_of(value: object) -> Plugin | None:
    plugin = getattr(value, _ATTRIBUTE, None) if inspect.isfunction(value) or inspect.isclass(value) else None
    return plugin if isinstance(plugin, Plugin) else None


def plugin_in(module: ModuleType) -> Plugin:
    found = {plugin: name for name, value in vars(module).items() if (plugin := plugin_of(value))}
    if len(found) != 1:
        names = ", ".join(found.values()) or "none"
        raise TypeError(f"expected one @transform, @aggregate or @rule in {module.__name__}.py, found {names}")
    return next(iter(found))
