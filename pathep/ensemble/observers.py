"""What is added up along each path."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from pathep._checks import default_int
from pathep._tracing.programs import Program, function, shaped, trace
from pathep.models.base import Law, StateFunction, Step
from pathep.models.jumps import JumpLaw


class Observer(eqx.Module):
    """Over a stretch of a path: Σ increment(step) + level(first state) − level(last state).

    Both are pytrees of one structure, but an increment may have None for a leaf that it leaves
    alone. This base class adds up nothing.
    """

    why_undefined: ClassVar[str] = "increment must return numbers; got NaN, or inf − inf."
    folds: ClassVar[int] = 1
    """Into how many groups the paths fall, by their index, each with its own weights in a mean."""

    def increment(self, law: Law, step: Step) -> Any:
        return None

    def level(self, law: Law, x: Array, mode: Array | None, t: Array) -> Any:
        return self.zero(law)

    def zero(self, law: Law) -> Any:
        x, t = shaped(law.shape, law.state_dtype), shaped((), law.dtype)
        mode = shaped((), default_int()) if law.has_modes else None
        step: Any = Step(x, x, x, t, t, shaped((), jnp.int32), mode, mode)  # type: ignore[arg-type]
        like = jax.eval_shape(lambda step: self.increment(law, step), step)
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), like)


class Increment(Observer):
    """The user's own increment."""

    program: Program

    @classmethod
    def of(cls, law: Law, increment: Any) -> "Increment":
        def tidy(value: Any) -> Any:
            value = jax.tree.map(jnp.asarray, value, is_leaf=lambda node: isinstance(node, list))
            return jax.tree.map(lambda a: a if jnp.iscomplexobj(a) else a.astype(law.dtype), value)

        x: Any = shaped(law.shape, law.state_dtype)
        name, t = "increment", shaped((), law.dtype)
        user = function(name, increment, "x", "x_next", "t", "dt")
        if law.has_modes:
            name, x = "increment, whose states are pairs (x, mode),", (x, shaped((), default_int()))
        return cls(trace(name, user, (x, x, t, t), tidy))

    def increment(self, law: Law, step: Step) -> Any:
        return self.program((step.x, step.mode), (step.x_next, step.mode_next), step.t, step.dt)


class Entropy(Observer):
    """The log-ratio, and the law's flags for the steps that make it infinite."""

    density: StateFunction | None = None
    resolve: str | None = eqx.field(static=True, default=None)
    counting: bool = eqx.field(static=True, default=False)
    """Whether to count a jump model's jumps too."""

    why_undefined: ClassVar[str] = (
        "The log-ratio is NaN on some paths. The model's functions, and any log_density or "
        "controls, must be finite wherever the paths go, midpoints included, and D must not be "
        "negative there. A smaller dt keeps the paths closer to where they belong."
    )

    def increment(self, law: Law, step: Step) -> dict[str, Any]:
        flags, counts = law.irreversible(step), self.counting and isinstance(law, JumpLaw)
        return {
            "entropy": self._log_ratio(law, step),
            "irreversible": None if flags is None else flags.astype(law.dtype),
            "jumps": (step.channel >= 0).astype(law.dtype) if counts else None,
        }

    def _log_ratio(self, law: Law, step: Step) -> Array:
        if self.resolve is None:
            return law.log_ratio(step)
        value, index = law.share(step, self.resolve)
        if index is None:
            return value
        shape = law.share_shape(self.resolve)
        return jnp.where(jnp.arange(math.prod(shape)).reshape(shape) == index, value, 0)

    def level(self, law: Law, x: Array, mode: Array | None, t: Array) -> dict[str, Any]:
        if self.density is None:
            return self.zero(law)
        return self.zero(law) | {"entropy": self.density(law, x, mode, t)}
