"""The sizes that a function names, from which the length of its argument can be read."""

import inspect
import types
from typing import Any

import equinox as eqx
import numpy as np

from pathep._tracing.programs import Function

_DEEPEST = 6


def sizes_named_by(user: Function) -> list[int]:
    """In ascending order: the axes of the arrays that it holds or refers to, its whole numbers, the
    lengths that it can unpack or write out, and the products of two of those, as in a reshape."""
    sizes, seen = {1}, set()

    def look(value: Any, depth: int) -> None:
        if (
            id(value) in seen
            or depth > _DEEPEST
            or isinstance(value, types.ModuleType | type | str)
        ):
            return
        seen.add(id(value))
        parts: list[Any] = []
        if isinstance(value, int | np.integer):
            sizes.update(range(int(value) - 1, int(value) + 2))
        elif eqx.is_array(value):
            sizes.update(value.shape)
        elif isinstance(value, list | tuple | dict):
            sizes.add(len(value))
            parts = list(value.values() if isinstance(value, dict) else value)
        elif isinstance(value, types.CodeType):
            sizes.update(range(2, max(value.co_nlocals, value.co_stacksize) + 1))
            parts = list(value.co_consts)
        elif hasattr(value, "__wrapped__"):
            parts = [value.__wrapped__]
        elif inspect.isfunction(value):
            nonlocals, globals_, *_ = inspect.getclosurevars(value)
            parts = [
                value.__code__,
                *(value.__defaults__ or ()),
                *nonlocals.values(),
                *globals_.values(),
            ]
        else:
            parts = [
                getattr(value, name, None) for name in ("func", "args", "keywords", "__self__")
            ]
            parts += [getattr(value, "__func__", None), *getattr(value, "__dict__", {}).values()]
            parts.append(type(value).__call__ if callable(value) else None)
        for part in parts:
            look(part, depth + 1)

    look(user.written, 0)
    return sorted({a * b for a in sizes for b in sizes if a > 0 and b > 0})
