"""The field theory of a Langevin equation, in terms of its state x and a response field x̃."""

from pathep.response_field.loops.expansion import loop_expansion
from pathep.response_field.loops.series import NoiseExpansion
from pathep.response_field.msrjd import action

__all__ = ["NoiseExpansion", "action", "loop_expansion"]
