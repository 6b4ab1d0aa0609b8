"""What every method takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._prior import Prior
from .._tile import Tile

#: The rows of ``Fit.errors``: the error of the median log T, of the total EM, and from there on of each node.
EMWMT_ERROR, TOTAL_EM_ERROR, NODE_ERRORS = range(3)


class Fit(NamedTuple):
    """What a method finds for a tile."""

    #: Blocks. The DEM is max(0, basis @ coefficients), which is only formed while it is summarised.
    coefficients: np.ndarray
    #: For each pixel, whether the method ran to its end.
    converged: np.ndarray
    #: (node, coefficient). If it is empty, the coefficients are the DEM itself: its nodes, then those outside.
    basis: np.ndarray = np.empty((0, 0))
    #: Blocks, from a method that has errors of its own.
    errors: np.ndarray = np.empty((0, 0, 0))
    #: For each pixel, whether the fit is poor whatever its chi-squared. It may be empty.
    implausible: np.ndarray = np.empty(0, bool)
    #: Blocks, from a method that discounts channels: the share of its weight that each has kept.
    trust: np.ndarray = np.empty((0, 0, 0))


class Method(ABC):
    """It is made from a ``Model``, and from its settings as keywords. Threads share it."""

    #: The settings, defaults included, in a form that JSON holds.
    settings: Mapping[str, object]
    #: What else a result should record.
    record: Mapping[str, object] = {}
    #: The plausible DEMs that it weighs, if it does.
    prior: Prior | None = None
    #: The ``basis`` of all its fits, if they have one.
    basis: np.ndarray | None = None
    #: Whether its fits have ``errors``.
    has_errors = False
    #: Whether they have ``trust``.
    has_trust = False
    #: Whether it heeds a tile's ``limits`` itself.
    takes_limits = False
    #: The nodes outside the grid at which it also finds emission.
    outside = np.empty(0)

    @abstractmethod
    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        """Fit a tile. Without a ``cube``, the errors of the nodes are not needed."""
