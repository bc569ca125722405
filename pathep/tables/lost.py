"""Frames in which a tracker wrote a position although it had lost the object."""

import re

import numpy as np

from pathep._checks.options import option
from pathep.tables.table import Table, split_unit

# The axis in the name of a point's column: "x1", "head_x", "x_head" or "head x (px)".
_AXIS = re.compile(r"(?<![a-z])[xyz](?![a-z])", re.IGNORECASE)


def hide_placeholders(
    x: np.ndarray, table: Table, groups: list[list[int]], lost: np.ndarray
) -> None:
    """NaN where all the coordinates of a point equal `lost`. Tracks may lie side by side in x."""
    dim = len(groups[0])
    points = _points([table.names[column] for column in groups[0]])
    if len(lost) not in (1, dim, len(points[0])):
        raise ValueError(
            f"{option('lost')} takes one number, or one for each of the {dim} coordinates, "
            f"got {len(lost)}"
        )
    for start in range(0, x.shape[1], dim):
        for point in points:
            mark, places = lost[point] if len(lost) == dim else lost, np.add(start, point)
            with np.errstate(over="ignore"):  # the file may hold float32
                equal = (x[:, places] == mark) | (x[:, places] == mark.astype(np.float32))
            x[np.ix_(equal.all(axis=1), places)] = np.nan


def _points(names: list[str]) -> list[list[int]]:
    """The places of each point's axes, where the names show several points; else all as one."""
    points: dict[str, list[int]] = {}
    for place, name in enumerate(names):
        points.setdefault(_AXIS.sub("", name), []).append(place)
    sizes = {len(point) for point in points.values()}
    plain = any(split_unit(name)[0] == "x" for name in names)  # then v_x is no other point
    return list(points.values()) if sizes in ({2}, {3}) and not plain else [list(range(len(names)))]


def hide_unlikely(x: np.ndarray, table: Table, used: list[int], least: float) -> None:
    """NaN in each of the columns `used` where the likelihood of its point is too low."""
    point = lambda column: table.points.get(column, ("",))[:-1]
    last = lambda column: split_unit(table.points.get(column, (table.names[column],))[-1])[0]
    scores = [i for i in range(len(table.names)) if last(i) == "likelihood"]
    for place, column in enumerate(used):
        own = [i for i in scores if point(i) == point(column)]
        if len(own) != 1:
            name = option("min_likelihood")
            raise ValueError(
                f"{name.replace('_', '-') if name.startswith('--') else name} needs one column "
                f"'likelihood' for column {table.label(column)}, and there are {len(own)}"
            )
        x[~(table.numbers(own[0]) >= least), place] = np.nan
