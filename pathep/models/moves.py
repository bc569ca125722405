"""A jump process made of local moves on a periodic lattice."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jax import Array
from jax.tree_util import Partial

from pathep._checks import count, default_int, describe, one_number, parameter, whole_numbers
from pathep._jax.programs import Function, Program, as_function, shaped, trace
from pathep._jax.tracers import is_traced, namespace
from pathep._types import AnyArray, ArrayLike, Shape
from pathep.laws.base import Law
from pathep.laws.generators.local import Moves, move_name
from pathep.laws.generators.stencil import Offset, Stencil, site_labels
from pathep.laws.lattice import LatticeLaw
from pathep.models.base import Model, States
from pathep.models.lattice import Rate, grid_of
from pathep.models.process import trace_with_counts

Changes: TypeAlias = tuple[tuple[int, Offset, int], ...]
"""A species, an offset and an amount, for each entry that a move changes."""

Move: TypeAlias = tuple[Mapping[int | Offset, ArrayLike], Rate, Rate | None]
"""A move as users write it: `(changes, forward, backward)`."""


class LatticeProcess(Model):
    """Moves at every site of a periodic lattice, at rates that read the site's neighbours.

    A jump's log-ratio is ln forward(n) − ln backward(n′) at the same site, or the other way round,
    and +inf if `backward` is None. A state is flat, and reshapes to `shape` or `(species, *shape)`.
    Shares by channel reshape to `(-1, *shape)`: the moves in order, each followed by its backward.

    Args:
        moves: For each name, `(changes, forward, backward)`. `changes` maps offsets from the site
            to what is added there. `forward(n, site, t)` is the rate of the move, and `backward`
            that of the opposite change at the same site, or None. `n(offset)` reads a neighbour. A
            rate may be a number. Offsets and `site` are integers, or tuples beyond one dimension.
        shape: The number of sites along each axis.
        species: The number of values per site. Changes and reads are then vectors.

    Attributes:
        shape: The number of sites along each axis, as a tuple.
        species: As given.

    Raises:
        TypeError: If a move, an offset or a rate does not have the form above.
        ValueError: If a move changes nothing, or a constant rate is negative or infinite.

    >>> right = lambda n, site, t: 1.0 * n(0) * (1 - n(1))
    >>> left = lambda n, site, t: 0.5 * n(1) * (1 - n(0))
    >>> ring = pp.LatticeProcess({"hop": ({0: -1, 1: +1}, right, left)}, shape=3)
    >>> print(f"{pp.log_ratio(ring, pp.JumpPath([[1, 1, 0], [1, 0, 1]], [0.0, 0.3, 1.0])):.4f}")
    0.6931
    """

    shape: Shape = eqx.field(static=True)
    species: int | None = eqx.field(static=True)
    _rates: tuple[tuple[AnyArray | Function, AnyArray | Function | None], ...]
    _moves: tuple[tuple[str, Changes], ...] = eqx.field(static=True)

    def __init__(
        self, moves: Mapping[str, Move], *, shape: int | Sequence[int], species: int | None = None
    ):
        example = '{"hop": ({0: -1, 1: +1}, forward, backward)}'
        if not isinstance(moves, Mapping) or not moves:
            raise TypeError(f"moves must be a dict such as {example}; got {describe(moves)}.")
        self.shape = grid_of(shape)
        self.species = None if species is None else count("species", species)
        for name, move in moves.items():
            if not (isinstance(move, tuple | list) and len(move) == 3):
                raise TypeError(
                    f"The move {name!r} must be (changes, forward, backward), as in {example}, "
                    f"with None for no backward; got {describe(move)}."
                )
        self._moves = tuple((name, self._changes(name, move[0])) for name, move in moves.items())
        self._rates = tuple(
            (_rate(repr(name), forth), None if back is None else _rate(_backward(name), back))
            for name, (_, forth, back) in moves.items()
        )

    @property
    def channels(self) -> tuple[str, ...]:
        """The name of each channel, in the order of `path.channel` and `resolve="channel"`.

        A move with a backward rate has the two channels `"hop[3] forward"` and `"hop[3] backward"`
        at site 3. Any other has the one channel `"hop[3]"`.
        """
        sites = site_labels(self.shape)
        return tuple(f"{name}{at} {way}".rstrip() for name, way in self._names for at in sites)

    @property
    def _names(self) -> tuple[tuple[str, str], ...]:
        return tuple(
            (str(name), way)
            for (name, _), (_, back) in zip(self._moves, self._rates, strict=True)
            for way in (("",) if back is None else ("forward", "backward"))
        )

    def _changes(self, name: str, given: Mapping[int | Offset, ArrayLike]) -> Changes:
        """Check the changes of one move, and list those that are not zero."""
        what, wanted = f"Each change of {name!r}", () if self.species is None else (self.species,)
        if not isinstance(given, Mapping):
            raise TypeError(
                f"The changes of {name!r} must be a dict from offsets to what is added there; got "
                f"{describe(given)}."
            )
        changes: list[tuple[int, Offset, int]] = []
        for key, value in given.items():
            offset = _offset(key, len(self.shape))
            if offset is None:
                raise TypeError(
                    f"Each offset of {name!r} must be {_expected_offset(self.shape, key)}."
                )
            amounts = whole_numbers(what, value)
            if is_traced(amounts) or amounts.shape != wanted:
                kind = f"{self.species} known numbers" if wanted else "one known number"
                raise ValueError(
                    f"{what} must be {kind}, with species={self.species}; got {describe(value)}."
                )
            changes += [(s, offset, by) for s, by in enumerate(amounts.ravel().tolist()) if by]
        if not changes:
            raise ValueError(f"The move {name!r} must change something; got {describe(given)}.")
        return tuple(changes)

    def _law(self, shape: Shape, dtype: np.dtype) -> Law:
        if shape != self._states().shape:
            raise ValueError(
                f"A state must be flat, of shape {self._states().shape}; got {shape}. Use ravel()."
            )
        here, species = (0,) * len(self.shape), range(self.species or 1)
        named: dict[str, AnyArray | Function] = {}
        writes: list[Changes] = []
        reverse: list[tuple[int, Offset]] = []
        for (name, changes), (forth, back) in zip(self._moves, self._rates, strict=True):
            named[repr(name)] = forth
            reverse.append((-1 if back is None else len(writes) + 1, here))
            writes.append(changes)
            if back is not None:
                named[_backward(name)] = back
                reverse.append((len(writes) - 1, here))
                writes.append(tuple((s, offset, -by) for s, offset, by in changes))

        # A first trace finds the offsets that are read. The second is given those, and no others.
        offsets: list[Offset] = []
        functions = {name: rate for name, rate in named.items() if isinstance(rate, Function)}
        for name, rate in functions.items():
            self._traced(name, rate, offsets, dtype, default_int(), finding=True)
        programs = {
            name: trace_with_counts(
                functools.partial(self._traced, name, rate, offsets, dtype), dtype
            )
            for name, rate in functions.items()
        }
        rates = tuple(programs.get(k) or namespace(w).asarray(w, dtype) for k, w in named.items())
        reads = [(s, offset) for offset in offsets for s in species]
        stencil = Stencil.of(self.shape, len(species), reads, writes, reverse)
        move, site = stencil.reverse_move(np.arange(stencil.moves * stencil.sites))
        partners = np.where(move < 0, -1, move * stencil.sites + site).astype(default_int())
        time_dependent = any(program.uses(-1) for program in programs.values())
        fields: Any = (rates, None, partners, stencil.ambiguous_channels, stencil, self._names)
        return LatticeLaw(Moves(shape, dtype, time_dependent, *fields))

    def _traced(
        self,
        name: str,
        rate: Function,
        offsets: list[Offset],
        dtype: np.dtype,
        count_dtype: np.dtype,
        finding: bool = False,
    ) -> Program:
        """Trace a rate as a function of `(window, site, t)`.

        The window holds the numbers at the `offsets`. With `finding` these are not yet known:
        each offset that the rate reads is added to the list, and every read gets the same stand-in.
        """
        what, k = f"The rate of {name}", self.species or 1

        def of_window(rate: Function, window: Array, site: list[Array], t: Array) -> ArrayLike:
            def n(given: int | Offset) -> Array:
                offset = _offset(given, len(self.shape))
                if offset is None:
                    raise _InvalidRead(
                        f"{what} must read n(offset) at a fixed offset, which is "
                        f"{_expected_offset(self.shape, given)}. To choose among neighbours, "
                        "read each and use jnp.where."
                    )
                if offset not in offsets and not finding:
                    raise _InvalidRead(f"{what} must read the same offsets whenever it is called.")
                offsets.extend({offset} - {*offsets})
                first = 0 if finding else k * offsets.index(offset)
                return window[first] if self.species is None else window[first : first + k]

            return rate(n, site[0] if len(site) == 1 else tuple(site), t)

        window = shaped((k if finding else k * len(offsets),), count_dtype)
        args = window, [shaped((), default_int())] * len(self.shape), shaped((), dtype)
        user = as_function(what, Partial(of_window, rate), "window", "site", "t")
        try:
            program = trace(what, user, args, lambda value: one_number(what, value, dtype))
        except _InvalidRead as error:
            raise TypeError(*error.args) from None
        for axis, size in enumerate(self.shape if finding else ()):
            program.check_index(what, 1 + axis, size - 1)
        return program

    def _states(self) -> States:
        return States(((self.species or 1) * math.prod(self.shape),), are_counts=True)

    def _summary(self) -> list[str]:
        names = [repr(name) for name, _ in self._moves]
        species = [] if self.species is None else [f"species={self.species}"]
        listed = names if len(names) <= 8 else [f"{len(names)} moves"]
        return [*listed, f"shape={self.shape}", *species]


class _InvalidRead(Exception):
    """A wrong call of `n(offset)`. `trace` would add unrelated advice to a TypeError."""


def _backward(name: str) -> str:
    return move_name(name, "backward")


def _offset(value: int | Offset, ndim: int) -> Offset | None:
    """Return `value` as a tuple of `ndim` integers, or None if it is not one."""
    if is_traced(value):
        return None
    array = np.atleast_1d(value)
    return tuple(array.tolist()) if array.shape == (ndim,) and array.dtype.kind in "iu" else None


def _expected_offset(grid: Shape, got: object) -> str:
    wanted = "an integer" if len(grid) == 1 else f"a tuple of {len(grid)} integers"
    return f"{wanted}; got {'a traced value' if is_traced(got) else describe(got)}"


def _rate(name: str, value: Rate) -> AnyArray | Function:
    """Check the rate of a move, and return it for the model to keep."""
    if callable(value):
        try:
            return as_function("rate", value, "n", "site", "t")
        except TypeError as error:
            raise TypeError(f"For {name}, {error}") from None
    rate = parameter(f"The rate of {name}", value)
    if rate.shape != () or not (is_traced(rate) or 0 <= rate < np.inf):
        raise ValueError(
            f"The rate of {name} must be a function (n, site, t), or one number that is finite and "
            f"not negative; got {describe(value)}."
        )
    return rate
