"""Diffusions whose drift switches between modes at random."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, is_traced, whole_numbers
from pathep._numerics.arrays import replaced
from pathep._tracing.programs import Function, Program, shaped, trace
from pathep.models.base import Step, excess, minus_log, real_result, summarise
from pathep.models.continuous import ContinuousLaw
from pathep.models.diffusion import Langevin
from pathep.models.flow import DiffusionLaw
from pathep.models.rates import (
    check_matrix,
    constant_rates,
    matrix_or_function,
    off_diagonal,
    square,
)
from pathep.paths import Path, arrivals


class SwitchingLaw(ContinuousLaw):
    """A step costs what it does in its mode, plus λ dt, plus −ln w if it ends in a switch."""

    flow: DiffusionLaw
    given_rates: Array | Program
    """The off-diagonal rates if they are constant."""
    mode_parity: Array | None
    n_modes: int = eqx.field(static=True)

    has_modes: ClassVar[bool] = True

    def in_mode(self, mode: Array) -> DiffusionLaw:
        return replaced(self.flow, mode=mode)

    def matrix(self, x: Array, t: Array) -> Array:
        """The switching rates, with a zero diagonal."""
        if isinstance(self.given_rates, Program):
            return off_diagonal(self.given_rates(self.wrap(x), t))
        return self.given_rates

    def rates(self, x: Array, mode: Array, t: Array) -> Array:
        return self.matrix(x, t)[mode]

    def protocol(self, t: Array) -> Array:
        flows = jax.vmap(lambda mode: self.in_mode(mode).protocol(t))(jnp.arange(self.n_modes))
        rates = jax.vmap(self.matrix, (0, None))(self.probes(), t)
        return jnp.concatenate([flows.ravel(), rates.ravel()])

    def mirror_mode(self, mode: Array) -> Array:
        return mode if self.mode_parity is None else jnp.asarray(self.mode_parity)[mode]

    def is_mode(self, mode: Any) -> Any:
        return (mode >= 0) & (mode < self.n_modes) & (mode == mode.astype(default_int()))

    def check_modes(self, name: str, mode: np.ndarray) -> None:
        bad = ~self.is_mode(mode)
        if bad.any():
            raise ValueError(
                f"{name} must be whole numbers from 0 to {self.n_modes - 1}; got {mode[bad][0]}."
            )

    def switch_cost(self, x: Array, old: Array, new: Array, t: Array) -> Array:
        return minus_log(jnp.where(old == new, 1, self.rates(x, old, t)[new]))

    def waiting_cost(self, step: Step) -> Array:
        return self.rates(step.x + step.dx / 2, step.mode, step.t + step.dt / 2).sum() * step.dt

    def _switches_cost(self, step: Step, backwards: bool = False) -> Array:
        switches = [(step.x_next, step.mode, step.mode_next, step.t + step.dt)]
        if step.mode_before is not None:
            switches.append((step.x, step.mode_before, step.mode, step.t))
        if backwards:
            flip = self.mirror_mode
            switches = [(self.mirror(x), flip(new), flip(old), t) for x, old, new, t in switches]
        return jnp.stack([self.switch_cost(*switch) for switch in switches]).sum()

    def check_midpoints(self, path: Any) -> None:
        self.flow.check_midpoints(path)

    def check_log_ratio(self, path: Any) -> None:
        self.flow.check_log_ratio(path)

    def check_visited(self, states: Callable[[], tuple[Any, Any]], t: float, scored: bool) -> None:
        self.flow.check_visited(states, t, scored)

    def action(self, step: Step, scheme: str) -> Array:
        moving = self.in_mode(step.mode).action(step, scheme)
        return moving + self.waiting_cost(step) + self._switches_cost(step)

    def _image(self, step: Step) -> DiffusionLaw | None:
        return None if self.mode_parity is None else self.in_mode(self.mirror_mode(step.mode))

    def log_ratio(self, step: Step) -> Array:
        moving = self.in_mode(step.mode).log_ratio(step, self._image(step))
        switching = excess(self._switches_cost(step, backwards=True), self._switches_cost(step))
        if self.parity is None and self.mode_parity is None:
            return moving + switching + 0 * self.waiting_cost(step)  # NaN for an invalid rate
        x, dx, mode = self.mirror(step.x_next), -self.mirror(step.dx), self.mirror_mode(step.mode)
        waiting = self.waiting_cost(step._replace(x=x, dx=dx, mode=mode)) - self.waiting_cost(step)
        return moving + switching + waiting

    def irreversible(self, step: Step) -> Array | None:
        return self.in_mode(step.mode).irreversible(step, self._image(step))

    def refuse(self, flags: Any) -> None:
        self.flow.refuse(flags)

    def prepare(self, path: Any) -> Path:
        path = super().prepare(path)
        if not is_traced(path.mode, path.mask):
            mode = np.asarray(path.mode)
            self.check_modes(
                "path.mode", mode if path.mask is None else np.where(path.mask, mode, 0)
            )
        return path

    def steps(self, path: Path) -> tuple[Step, Array | None]:
        assert path.mode is not None
        step, valid = super().steps(path)
        mode, arrival = path.mode.astype(default_int()), arrivals(path).astype(default_int())
        opens = jnp.arange(len(step.dt)) == 0
        if valid is not None:
            opens |= ~jnp.roll(valid, 1)
        sound = self.is_mode(path.mode[:-1]) & self.is_mode(path.mode[1:])
        step = step._replace(
            dt=jnp.where(sound if valid is None else sound | ~valid, step.dt, jnp.nan),
            mode=mode[:-1],
            mode_next=mode[1:],
            mode_before=jnp.where(opens, arrival[:-1], mode[:-1]),
        )
        return step, valid

    def diagnose(self, step: Step) -> None:
        self.in_mode(step.mode).diagnose(step)
        for along in (0.0, 0.5, 1.0) if isinstance(self.given_rates, Program) else ():
            x, t = step.x + along * step.dx, step.t + along * step.dt
            if np.isfinite(x).all():
                where = f" at x = {np.asarray(x)}, t = {float(t):g}"
                check_matrix(np.asarray(self.given_rates(self.wrap(x), t)), where)  # type: ignore


class SwitchingDiffusion(Langevin):
    """dx = f(x, m, t) dt + √(2D) dW, where the mode m switches to m′ at the rate `rates[m, m′]`.

    The action is that of a `Diffusion` in each step's mode, plus that of the modes' jumps. A state
    is the pair `(x, mode)`.

    Args:
        drift: f, as `drift(x, mode, t)` for one state, with `mode` a traced integer.
        diffusion: D, as for a `Diffusion`. A function takes `(x, mode, t)`.
        rates: The matrix of switching rates, or a function `(x, t)` that gives it.
        period: As for a `Diffusion`, and so are `convention`, `parity` and `shape`.
        mode_parity: The mode that each becomes under time reversal: a permutation that undoes
            itself. By default each mode is its own image.

    >>> speeds = jnp.array([1.0, -1.0])
    >>> swimmer = pp.SwitchingDiffusion(lambda x, m, t: speeds[m], 0.5, [[0, 1], [1, 0]])
    >>> path = pp.Path([0.0, 0.2, 0.1], 0.1, mode=[0, 1, 1])
    >>> print(f"{pp.log_ratio(swimmer, path):.3f}")  # (0.2 + 0.1) / 0.5
    0.600
    """

    rates: Any
    mode_parity: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(
        self,
        drift: Callable[..., Any],
        diffusion: Any,
        rates: Any,
        *,
        period: Any = None,
        mode_parity: Any = None,
        convention: str | None = None,
        parity: Any = None,
        shape: Any = None,
    ):
        super().__init__(("x", "mode", "t"), drift, diffusion, convention, parity, period, shape)
        self.rates = matrix_or_function(rates, "x", "t")
        self.mode_parity = None if mode_parity is None else _involution(mode_parity)
        if not isinstance(self.rates, Function):
            self._mode_images(len(self.rates))

    def _mode_images(self, n_modes: int) -> Any:
        if self.mode_parity is not None and len(self.mode_parity) != n_modes:
            raise ValueError(
                f"mode_parity must have one entry for each of the {n_modes} modes; "
                f"got {list(self.mode_parity)}."
            )
        even = self.mode_parity in (None, tuple(range(n_modes)))
        return None if even else np.array(self.mode_parity, default_int())

    def _law(self, shape: tuple[int, ...], dtype: Any) -> SwitchingLaw:
        flow = self._flow(shape, dtype, shaped((), default_int()))
        rates: Array | Program
        if isinstance(self.rates, Function):
            tidy = lambda value: square(real_result("rates", value, dtype))
            rates = trace("rates", self.rates, (shaped(shape, dtype), shaped((), dtype)), tidy)
            n_modes, changes = rates.output.shape[0], rates.uses(-1)
        else:
            rates, n_modes, changes = constant_rates(self.rates, dtype), len(self.rates), False
        for name, given in {"drift": flow.given_drift, "diffusion": flow.given_diffusion}.items():
            if isinstance(given, Program):
                given.check_index(name, 1, n_modes - 1)
        return SwitchingLaw(
            shape=shape,
            dtype=dtype,
            time_dependent=flow.time_dependent or changes,
            parity=flow.parity,
            ring=flow.ring,
            flow=flow,
            given_rates=rates,
            mode_parity=self._mode_images(n_modes),
            n_modes=n_modes,
        )

    def _summary(self) -> list[str]:
        images = [] if self.mode_parity is None else [f"mode_parity={self.mode_parity}"]
        return [summarise("rates", self.rates), *super()._summary(), *images]


def _involution(mode_parity: Any) -> tuple[int, ...]:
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
