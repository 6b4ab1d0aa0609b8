"""``method="exact"``: the non-negative DEM of least squared EM at a given chi-squared."""

import numpy as np

from ..._forward import Model
from ..._images import Images
from ..._summary import Report, no_report, summarise_part
from ..._tile import Tile, empty_blocks, empty_tile, scale_pixels
from ...engine._compile import Channels, kernel, size_of, sized
from ...engine._simd import WIDTH
from .._method import Fit, Method
from ._active_set import empty_lists, empty_sets
from ._dual import FEW_CHANNELS, Room, Tables, tables_for
from ._quick import IN_FLIGHT, state_rows
from ._stages import Ledger, Plan, empty_ledger, plan_for, solve_batch

_BATCH = 2048  # Pixels that stay in cache through all the stages.


class Exact(Method):
    """The solver for one model. ``probability`` sets the chi-squared to aim at, Q(probability)."""

    def __init__(self, model: Model, *, probability: float = 0.9) -> None:
        if not 0 < probability < 1:
            raise ValueError(f"probability must be between 0 and 1, not {probability}.")
        self.settings = {"probability": float(probability)}
        self._tables, self._plan = tables_for(model), plan_for(len(model.norms), probability)
        self._inverse_norms, self._channels = 1 / model.norms, sized(len(model.norms))
        self.basis: np.ndarray = np.ascontiguousarray((model.forward / model.weights)[self._tables.order].T)

    def __call__(self, tile: Tile, cube: bool = True) -> Fit:
        return self._run(tile, Images(), no_report())

    def stream(self, images: Images, report: Report) -> None:
        """
        Scale, fit and summarise any number of pixels in one kernel.

        This method is so fast that Python between the three, and tiles that overflow the cache, would slow it.
        """
        self._run(empty_tile(min(_BATCH, images.pixels), len(self._channels)), images, report)

    def _run(self, tile: Tile, images: Images, report: Report) -> Fit:
        nodes, n = self.basis.shape
        fit = Fit(empty_blocks(tile.size, n), np.empty(tile.size, bool), self.basis)
        rows = max(state_rows(self._tables), 2 * len(self._tables.doubles.full))  # Either solver's.
        matrices = empty_blocks((IN_FLIGHT if n <= FEW_CHANNELS else 1) * WIDTH, rows)
        room = Room(matrices, empty_sets(2 * IN_FLIGHT, nodes), empty_lists(nodes))
        ledger = empty_ledger(min(_BATCH, tile.size), n)
        _solve(self._channels, self._tables, self._plan, room, ledger, self._inverse_norms, images, tile, fit, report)
        return fit


@kernel
def _solve(
    channels: Channels, tables: Tables, plan: Plan, room: Room, ledger: Ledger, inverse_norms: np.ndarray,
    images: Images, tile: Tile, fit: Fit, report: Report,
) -> None:  # fmt: skip
    """Given ``images``, the tile and the fit hold one batch after another. One kernel for both uses compiles once."""
    n, streamed, batch = size_of(channels), images.pixels > 0, ledger.numbers.shape[1]
    pixels = images.pixels if streamed else len(tile.scale)
    for first in range(0, pixels, batch):
        count, start = min(batch, pixels - first), 0 if streamed else first
        part, blocks = slice(start, start + count), slice(start // WIDTH, (start + count) // WIDTH)
        if streamed:
            scale_pixels(n, images, first, count, inverse_norms, tile)
        solve_batch(
            n, tables, plan, tile.intensity[blocks], tile.variance[blocks], tile.used[part], room, ledger,
            fit.coefficients[blocks], fit.converged[part],
        )  # fmt: skip
        if streamed:
            summarise_part(n, fit, tile.scale[part], images, first, report)
