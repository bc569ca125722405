"""The base of the package's own pytrees."""

import equinox as eqx


class Node(eqx.Module):
    """A `Module` whose bound methods are plain ones.

    Equinox makes a pytree of each as it is looked up, which would take a quarter of a small call.
    """

    __getattribute__ = object.__getattribute__
