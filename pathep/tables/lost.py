"""Frames in which a tracker wrote a position although it had lost the object."""

import numpy as np

from pathep._checks.options import option
from pathep.tables.table import Table, split_unit


def hide_placeholders(x: np.ndarray, lost: np.ndarray, dim: int) -> None:
    """NaN where all of a track's coordinates equal `lost`. Tracks may lie side by side in x."""
    if len(lost) not in (1, dim):
        raise ValueError(
            f"{option('lost')} takes one number, or one for each of the {dim} coordinates, "
            f"got {len(lost)}"
        )
    points = x.reshape(len(x), -1, dim)
    with np.errstate(over="ignore"):  # the file may hold float32
        gone = ((points == lost) | (points == lost.astype(np.float32))).all(axis=-1)
    x[np.repeat(gone, dim, axis=1)] = np.nan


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
