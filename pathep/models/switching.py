"""Diffusions whose drift switches between modes at random."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from pathep._checks import default_int, whole_numbers
from pathep._jax.programs import Function, Program, shaped
from pathep._jax.pytrees import replace
from pathep._types import AnyArray, ArrayLike, Shape, UserFunction
from pathep.diagnostics.rates import off_diagonal
from pathep.laws.base import Law
from pathep.laws.switching import SwitchingLaw
from pathep.models.base import States, summarise
from pathep.models.diffusion import Langevin, with_checked_walls
from pathep.models.matrices import MatrixArgument

_RATES = MatrixArgument("rates", off_diagonal)


class SwitchingDiffusion(Langevin):
    """dx = f(x, m, t) dt + √(2D) dW, where the mode m switches to m′ at the rate `rates[m, m′]`.

    The action is that of a `Diffusion` in each step's mode, plus that of the modes' jumps. A state
    is the pair `(x, mode)`.

    Args:
        drift: f, as `drift(x, mode, t)` for one state, with `mode` a traced integer.
        diffusion: D: a scalar, a diagonal `(dim,)`, a symmetric matrix `(dim, dim)`, or a function
            `(x, mode, t)` that gives one of them.
        rates: The matrix of switching rates, or a function `(x, t)` that gives it.
        period: The length of the ring: one number or one per coordinate, with None for the line.
        mode_parity: The mode that each becomes under time reversal: a permutation that is its own
            inverse. By default each mode is its own image.
        convention: How f is meant when D depends on x: `"ito"`, `"stratonovich"` or
            `"isothermal"`. `Diffusion` gives the Itô drift of each.
        parity: For each coordinate, +1 if it is even under time reversal and −1 if it is odd.
        shape: The shape of x, if it is not a vector. D, `parity` and `period` broadcast against it.
        walls: Reflecting walls `(low, high)`, each one number or one per coordinate.
        reversed_drift: `drift` with its odd parameters flipped, as for a `Diffusion`.

    Attributes:
        rates: The matrix, or the function.
        mode_parity: The permutation as a tuple, or None.

    Raises:
        TypeError: If a function takes other arguments, or an array does not hold real numbers.
        ValueError: If D, a rate, a parity, a period or a wall is invalid, or if `mode_parity` is
            not a permutation of the modes that is its own inverse.

    >>> speeds = jnp.array([1.0, -1.0])
    >>> swimmer = pp.SwitchingDiffusion(lambda x, m, t: speeds[m], 0.5, [[0, 1], [1, 0]])
    >>> path = pp.Path([0.0, 0.2, 0.1], 0.1, mode=[0, 1, 1])
    >>> print(f"{pp.log_ratio(swimmer, path):.3f}")  # (0.2 + 0.1) / 0.5
    0.600
    """

    rates: AnyArray | Function
    mode_parity: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        drift: UserFunction,
        diffusion: ArrayLike | UserFunction,
        rates: ArrayLike | UserFunction,
        *,
        period: ArrayLike | None = None,
        mode_parity: ArrayLike | None = None,
        convention: str | None = None,
        parity: ArrayLike | None = None,
        shape: int | Sequence[int] | None = None,
        walls: ArrayLike | None = None,
        reversed_drift: UserFunction | None = None,
    ):
        names = ("x", "mode", "t")
        super().__init__(
            names, drift, diffusion, convention, parity, period, shape, walls, reversed_drift
        )
        self.rates = _RATES.checked(rates, "x", "t")
        self.mode_parity = None if mode_parity is None else _checked_mode_parity(mode_parity)
        if not isinstance(self.rates, Function):
            self._mode_images(len(self.rates))

    def _mode_images(self, n_modes: int) -> np.ndarray | None:
        """Return `mode_parity` as an array, or None if time reversal changes no mode."""
        if self.mode_parity is not None and len(self.mode_parity) != n_modes:
            raise ValueError(
                f"mode_parity must have one entry for each of the {n_modes} modes; "
                f"got {list(self.mode_parity)}."
            )
        even = self.mode_parity in (None, tuple(range(n_modes)))
        return None if even else np.array(self.mode_parity, default_int())

    def _states(self) -> States:
        return super()._states()._replace(has_modes=True)

    def _law(self, shape: Shape, dtype: np.dtype) -> Law:
        generator = self._generator(shape, dtype, shaped((), default_int()))
        rates, rates_vary = _RATES.traced(self.rates, dtype, shaped(shape, dtype))
        time_dependent = generator.time_dependent or rates_vary
        generator = replace(generator, given_rates=rates, time_dependent=time_dependent)
        # JAX clips an index that is out of range, so a table that lacks a mode would go unnoticed.
        for name, given in (
            ("drift", generator.given_drift),
            ("reversed_drift", generator.given_reversed_drift),
            ("diffusion", generator.given_diffusion),
        ):
            if isinstance(given, Program):
                given.check_index(name, 1, generator.n_modes - 1)
        generator = replace(generator, mode_parity=self._mode_images(generator.n_modes))
        return SwitchingLaw(with_checked_walls(generator))

    def _summary(self) -> list[str]:
        images = [] if self.mode_parity is None else [f"mode_parity={self.mode_parity}"]
        return [summarise("rates", self.rates), *super()._summary(), *images]


def _checked_mode_parity(mode_parity: ArrayLike) -> tuple[int, ...]:
    images = whole_numbers("mode_parity", mode_parity)
    identity = list(range(images.size))
    if (
        images.ndim != 1
        or sorted(images.tolist()) != identity
        or images[images].tolist() != identity
    ):
        raise ValueError(
            f"mode_parity must be a permutation of the modes that undoes itself, such as [1, 0]; "
            f"got {images.tolist()}."
        )
    return tuple(images.tolist())
