"""The coefficients of particles that interact in pairs."""

from collections.abc import Callable
from typing import Self, cast

import equinox as eqx
import jax
import numpy as np
from jax import Array, lax

from pathep._jax.programs import Program
from pathep._jax.pytrees import replace
from pathep._jax.rows import acts_row_by_row
from pathep._numerics.jacobians import rowwise_diagonal
from pathep._numerics.neighbours import Neighbours
from pathep.diagnostics.particles import ParticleDiagnostics
from pathep.laws.generators.fokker_planck import FokkerPlanck
from pathep.laws.generators.pairs import Pairs
from pathep.steps import PairDrift, Step


class ParticleFokkerPlanck(FokkerPlanck):
    """The generator whose drift is `given_drift` plus that of the `pairs`.

    A state has one row per particle.
    """

    pairs: Pairs = eqx.field(kw_only=True)
    pair_forces: PairDrift | Neighbours | None = eqx.field(kw_only=True, default=None)
    """The sums, or a neighbour list, for the one state at which the coefficients will be read."""

    @property
    def diagnostics(self) -> ParticleDiagnostics:
        return ParticleDiagnostics(self)

    @property
    def without_interaction(self) -> FokkerPlanck:
        """The same particles with no interaction."""
        return FokkerPlanck(
            **{k: v for k, v in vars(self).items() if k not in ("pairs", "pair_forces")}
        )

    def with_pair_forces(self, forces: PairDrift | Neighbours | None) -> Self:
        """Return the generator that uses these sums, or this neighbour list."""
        return replace(self, pair_forces=forces)

    def columns(self, x: Array) -> Array:
        """Return the wrapped state, transposed. The barriers make XLA compute it only once."""
        if self.pairs.width is None or not self.pairs.for_cpu:
            return self.wrap(x).T
        ring = jax.tree.map(lambda a: a[0][:, None], self.ring)
        return lax.optimization_barrier(ring.wrap(lax.optimization_barrier(x).T))

    def neighbour_list(self, x: Array, old: Neighbours | None = None) -> Neighbours | None:
        """Return a neighbour list that is valid at x, as `Pairs.neighbour_list` does."""
        return self.pairs.neighbour_list(self.columns(x), old)

    def written_drift(self, x: Array, t: Array) -> Array:
        columns, forces = self.columns(x), self.pair_forces
        own = self.given_drift(columns.T, t)
        if isinstance(forces, PairDrift):
            return own + forces.near(x)
        return own + self.pairs.sums(columns, forces or self.neighbour_list(x))[0]

    def pair_drift(self, x: Array, neighbours: Neighbours | None, scheme: str | None) -> PairDrift:
        """Return the sums at x for an action in this `scheme`, or with None for a log-ratio."""
        mirrored = scheme is None and self.parity is not None
        slopes = mirrored or scheme == "midpoint"
        signs = np.asarray(self.parity[0], self.dtype) if mirrored and self.parity else None
        sums = self.pairs.sums(self.columns(x), neighbours, slopes, signs)
        image = PairDrift(self.mirror(x), sums[2], sums[3], None) if mirrored else None
        return PairDrift(x, sums[0], sums[1] if slopes else None, image)

    def at_middle(self, step: Step) -> Self:
        """Return the generator with the sums that the log-ratio of this step needs."""
        x = step.middle[0]
        return self.with_pair_forces(
            step.pair_forces or self.pair_drift(x, self.neighbour_list(x), None)
        )

    @property
    def image(self) -> Self:
        image, forces = super().image, self.pair_forces
        flips = isinstance(forces, PairDrift) and self.parity is not None
        return image.with_pair_forces(cast(PairDrift, forces).image) if flips else image

    def divergence_terms(self, field: Callable[[Array], Array], x: Array) -> Array:
        """Use one `jvp` per column if, with the pairs summed, the particles are independent."""
        given = self.given_drift, self.given_reversed_drift, self.given_diffusion
        programs = [p for p in given if isinstance(p, Program)]
        if isinstance(self.pair_forces, PairDrift) and all(map(acts_row_by_row, programs)):
            return rowwise_diagonal(field, x)
        return super().divergence_terms(field, x)

    def diffusion_divergence(self, x: Array, t: Array) -> Array:
        if isinstance(self.given_diffusion, Program) and acts_row_by_row(self.given_diffusion):
            return rowwise_diagonal(lambda x: self.diffusion(x, t), x)
        return super().diffusion_divergence(x, t)

    def protocol(self, t: Array) -> Array:
        return self.without_interaction.protocol(t)
