"""Write a streamhost plugin: dataclasses for its rows, and one function or class under a decorator."""

from ._decorators import aggregate, rule, transform
from ._key_context import KeyContext
from ._plugin import Reject
from ._rows import Column
from ._state import OldState

__all__ = ["Column", "KeyContext", "OldState", "Reject", "aggregate", "rule", "transform"]
