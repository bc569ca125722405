"""The field theory of a Langevin equation, in terms of its state x and a response field x̃."""

from pathep.response_field.msrjd import action

__all__ = ["action"]
