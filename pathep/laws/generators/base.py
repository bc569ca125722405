"""The generator of a model: the expected change of anything, per unit time, from a given state.

    Lφ = ∂φ/∂(dt) + f·∇φ + D:∇∇φ + Σ_c w_c φ(jump c)

for a function φ of a step that vanishes when nothing happens. With φ = g(x_next) − g(x) this is the
usual Lg, and with φ the log-ratio it is the local rate at which the medium gains entropy.
"""

import abc
import functools
import math
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from pathep._checks import default_int, one_number, real_result
from pathep._jax.programs import Program, as_function, shaped, trace
from pathep._jax.pytrees import Node
from pathep._jax.tracers import is_traced
from pathep._numerics.arrays import dynamic_index
from pathep._types import AnyArray, UserFunction
from pathep.diagnostics.base import Diagnostics
from pathep.observables import ChannelWeights, Increment, Observable
from pathep.steps import StateShapes, Step

OfStep = Callable[[Step], Array]
"""A function φ of a step, which returns a vector."""

States: TypeAlias = tuple[AnyArray, AnyArray | None]
"""A batch of states `(x, mode)`."""

_TERMS_PER_BATCH = 32


class Generator(Node):
    """The states of a model, at a fixed shape and precision. A subclass says how they move."""

    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)
    time_dependent: bool = eqx.field(static=True)

    is_discrete: ClassVar[bool] = False
    """Whether time goes in unit steps, so that L gives the change in one step."""
    methods: ClassVar[tuple[str, ...]] = ("euler", "heun")
    """The schemes that a user may choose, if the paths have a time step."""

    def expected(self, phi: OfStep, step: Step) -> Array:
        """Return Lφ dt at the start of a step: the mean of φ(step), to first order in dt."""
        raise NotImplementedError

    @property
    def cost_of_expected(self) -> int:
        """Roughly how many steps of a diffusion cost as much as one call of `expected`."""
        return math.prod(self.shape)

    def boundary_entropy(self, x: Array) -> Array | None:
        """Return the function of the state whose decrease a run takes as part of S_m, if any."""
        return None

    def choice_rates(self, step: Step, t: Array) -> Array:
        """Return the rates, or probabilities, of a path's discrete choices at time t in a step."""
        raise NotImplementedError

    def protocol(self, t: Array) -> Array:
        """Return some numbers that change in time whenever the model does."""
        raise NotImplementedError

    def check_duration(self, end: float) -> None:
        """Raise an error, or warn, if it is known that paths cannot be followed to this time."""

    def irreversibility_flags(self, step: Step) -> Array | None:
        """Flag each fault of the model that makes the log-ratio of this step infinite."""
        return self.diagnostics.irreversibility_flags(step)

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks that suit this kind of dynamics."""
        return Diagnostics()

    # The states

    @property
    def state_dtype(self) -> np.dtype:
        """The dtype of x. `dtype` is that of the times and the coefficients."""
        return self.dtype

    @property
    def n_states(self) -> int | None:
        """The number of states, if they are numbered."""
        return None

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The shape of the lattice, if a state holds one component after another on its sites."""
        return None

    @property
    def is_mass_action(self) -> bool:
        """Whether the states are counts of particles that react by mass action."""
        return False

    @property
    def has_modes(self) -> bool:
        """Whether a state is a pair `(x, mode)`."""
        return False

    @property
    def has_walls(self) -> bool:
        """Whether paths are reflected anywhere."""
        return False

    def mirror(self, x: Array) -> Array:
        """Return εx, the state that x becomes under time reversal, for one state or for many."""
        return x

    def mirror_mode(self, mode: Array) -> Array:
        """Return the mode that this one becomes under time reversal."""
        return mode

    @property
    def has_odd_parameters(self) -> bool:
        """Whether time reversal flips a parameter, so that the reversed model is another one."""
        return False

    @property
    def n_modes(self) -> int:
        """The number of modes, which is 1 for a model without them."""
        return 1

    @property
    def inverse_period(self) -> Array | None:
        """1/period for each coordinate, or 0 if it has none. It is None if none has a period."""
        return None

    @abc.abstractmethod
    def check_states(self, name: str, x: np.ndarray) -> None:
        """Raise an error unless every state in the batch is a state of the model."""

    def checked_start(self, x: AnyArray, mode: AnyArray | None) -> States:
        """Check and convert a batch of states `(x, mode)` that the user gave as `x0`."""
        if is_traced(x):
            return x, mode
        self.check_states("x0", np.asarray(x))
        return x.astype(self.state_dtype), mode

    def wrap(self, x: Array) -> Array:
        """Return x as the user's functions get it: on a ring, modulo the period."""
        return x

    def at_rest(self, x: Array, mode: Array | None, t: Array, dt: Array) -> Step:
        """Return the step in which nothing happens."""
        return Step(x, x, jnp.zeros_like(x), t, dt, mode=mode, mode_next=mode)

    def probes(self) -> Array:
        """Return a few states at which to evaluate a protocol. Paths need not reach them."""
        values = jnp.array([0, 1, 2, 7], self.state_dtype).reshape(-1, *[1] * len(self.shape))
        return jnp.broadcast_to(values, (4, *self.shape))

    def state_like(self) -> StateShapes:
        """Return placeholders for `(x, mode)`, with which to trace a function."""
        mode = shaped((), default_int()) if self.has_modes else None
        return shaped(self.shape, self.state_dtype), mode

    def of_state(self, name: str, user: UserFunction, *times: str, vector: bool = False) -> Program:
        """Trace a function of `x`, any `mode`, and the `times`, such as a log-density.

        It gives one number or, with `vector`, any array, which is flattened.
        """
        names = ("x", "mode")[: 1 + self.has_modes]
        args = (*self.state_like()[: len(names)], *[shaped((), self.dtype)] * len(times))
        flat = lambda value: real_result(name, value, self.dtype).ravel()
        tidy = flat if vector else lambda value: one_number(name, value, self.dtype)
        return trace(name, as_function(name, user, *names, *times), args, tidy)

    def of_step(self, name: str, observable: Observable | UserFunction) -> Increment:
        """Trace an observable, or any function `(x, x_next, t, dt)` of a step."""
        like = self.state_like(), self.dtype, self.is_discrete
        return Increment.of(name, observable, *like, self.wrap, self.channel_weights)

    def additive(self, name: str, increment: Increment) -> Increment:
        """Return an increment whose sum is the same wherever a run is paused, or raise an error."""
        return increment

    def channel_weights(self, weights: ChannelWeights) -> AnyArray:
        """Check the weights of a current, and return them with the shape of the shares."""
        raise TypeError(
            "weight must be a function F(x) or weight(x, x_next), since this model has no "
            "channels; got weights by channel."
        )


def over_jumps(rates: Array, change: Callable[[Array], Array]) -> Array:
    """Return Σ_c w_c change(c). A channel of rate zero adds nothing, even if its change is inf."""

    def term(c: Array) -> Array:
        rate = dynamic_index(rates, c)
        return rate * jnp.where(rate == 0, 0, change(c))

    return summed(term, len(rates))


def summed(term: Callable[[Array], Array], n: int) -> Array:
    """Return Σ term(i) over i < n. The terms go in batches, since each may hold a whole state.

    A few terms are added one by one, which keeps the arrays small enough to be unrolled.
    """
    indices = np.arange(n, dtype=np.int32)
    if n <= 4:
        return functools.reduce(jnp.add, [term(jnp.asarray(i)) for i in indices])
    if n <= _TERMS_PER_BATCH:
        return jax.vmap(term)(jnp.asarray(indices)).sum(axis=0)
    rows = np.arange(n + -n % _TERMS_PER_BATCH, dtype=np.int32).reshape(-1, _TERMS_PER_BATCH)
    padded = lambda i: jnp.where(i < n, term(jnp.minimum(i, n - 1)), 0)
    return jax.lax.map(lambda row: jax.vmap(padded)(row).sum(axis=0), rows).sum(axis=0)
