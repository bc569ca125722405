"""The options of `read_paths`, checked before a file is opened."""

from __future__ import annotations

import dataclasses
import datetime
import importlib
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pathep._checks import choice, positive


@dataclasses.dataclass
class Request:
    """What the user asked for; None leaves a choice to the reader."""

    time: Any = None
    columns: Any = None
    track: Any = None
    dt: Any = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    lost: Any = None
    min_likelihood: float | None = None

    def __post_init__(self) -> None:
        choice("decimal", self.decimal, (None, ".", ","))
        self.dt = interval(self.dt)
        if is_list(self.columns):  # an iterator could be read only once
            self.columns = [list(item) if is_list(item) else item for item in self.columns]
        if self.lost is not None:
            lost = np.asarray(self.lost)
            if lost.dtype.kind not in "iuf" or lost.ndim > 1:
                raise TypeError(f"lost must be a number, or one a coordinate, got {self.lost!r}")
            if not np.isfinite(lost).all():
                raise ValueError(f"lost must be finite, got {self.lost!r}; NaN is always masked")
            self.lost = lost.astype(float).ravel()
        if self.min_likelihood is not None:
            self.min_likelihood = positive("min_likelihood", self.min_likelihood, or_zero=True)
            if self.min_likelihood > 1:
                raise ValueError(f"min_likelihood must be from 0 to 1, got {self.min_likelihood:g}")

    def coordinates(self) -> list[Any]:
        """The names and indices in `columns`, whatever their grouping."""
        items = self.columns if is_list(self.columns) else [self.columns]
        return [c for item in items for c in (item if is_list(item) else [item]) if c is not None]

    def by_place(self) -> bool:
        """Whether a column is given by its place, as 2 or "x:2", and not by a name alone."""
        return any(re.fullmatch(r"(-|.+:)?\d+", str(c)) for c in (*self.coordinates(), self.time))


def is_list(item: Any) -> bool:
    return isinstance(item, Iterable) and not isinstance(item, str)


def interval(dt: Any) -> float | None:
    """A frame interval as a number. A duration is taken in seconds, as dates are."""
    if isinstance(dt, datetime.timedelta):  # pandas' kind also has nanoseconds
        dt = dt.to_timedelta64() if hasattr(dt, "to_timedelta64") else np.timedelta64(dt)
    if isinstance(dt, np.ndarray | np.generic) and dt.dtype.kind == "m":
        dt = np.asarray(dt)
        if np.datetime_data(dt.dtype)[0] in ("generic", "Y", "M"):
            raise ValueError(f"dt must have a unit of fixed length, such as 'ms', got {dt!r}")
        dt = dt / np.timedelta64(1, "s")
    return None if dt is None else positive("dt", dt)


def library(module: str, extra: str, what: str) -> Any:
    """The module that an extra installs."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(f'{what} needs {package}: pip install "pathep[{extra}]"') from None
