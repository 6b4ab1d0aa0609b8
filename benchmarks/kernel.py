"""Whether the kernel of ``exact`` uses vector instructions, and how near it is to the arithmetic limit."""

import collections
import re
from functools import partial

import numba
import numpy as np
from common import REFERENCE, announce, arguments, calibrated, seconds

from sunpy_dem.core._forward import build_model
from sunpy_dem.core._images import read_tile
from sunpy_dem.core._tile import Tile, make_tile
from sunpy_dem.core.engine._compile import _OPTIONS, kernel
from sunpy_dem.core.engine._simd import WIDTH, lanes, store
from sunpy_dem.core.methods.exact import _exact
from sunpy_dem.core.methods.exact._quick import _COARSE_PASSES
from sunpy_dem.core.methods.exact._stages import FAIR_PRICE

# Multiply-adds for one pixel of six channels, counted from the source: in single precision for each step, and in
# double precision for the two gradients.
ALGEBRA, SIGN_PER_NODE, GRAM_PER_NODE, GRADIENTS = 200, 6, 21, 120


@kernel
def multiply_adds(count: int, out: np.ndarray) -> None:
    a, b, c, d, e, f = lanes(1.0), lanes(2.0), lanes(3.0), lanes(4.0), lanes(5.0), lanes(6.0)
    x = lanes(out[0])
    for _ in range(count):
        a, b, c, d, e, f = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x, f * x + x
    store(out, 0, a + b + c + d + e + f)


def issued_operations(tile: Tile, method: _exact.Exact) -> float:
    """For each pixel, from a numpy replay of the first attempt. Single precision is twice as fast, and counts half."""
    tables, columns = method._tables, method._tables.columns
    data, variance = (
        np.moveaxis(array[::10, tables.order], 1, 2).reshape(-1, 6) for array in (tile.intensity, tile.variance)
    )
    target, singles = method._plan.targets[6], 0.0
    active, strength = np.ones((len(data), len(columns)), bool), np.full((len(data), 1), 16.0)
    y = np.zeros_like(data)
    for step in range(method._plan.steps[0, 0]):
        hessian = np.einsum("pk,ki,kj->pij", active, columns, columns) + (strength * variance)[:, None] * np.eye(6)
        pull, free = variance * y, (strength > FAIR_PRICE) * strength * 0.999999
        if step:
            hessian -= np.einsum("pi,pj->pij", pull * free / (pull * y).sum(axis=1, keepdims=True), pull)
        y = np.linalg.solve(hessian, (data - free * pull)[..., None])[..., 0]
        strength = np.maximum(np.sqrt(target / (variance * y * y).sum(axis=1, keepdims=True)), FAIR_PRICE)
        runs = tables.runs.astype(int) if step < _COARSE_PASSES else np.arange(len(columns))
        starts = np.unique(runs, return_index=True)[1]
        positive = np.add.reduceat(y @ columns.T, starts, axis=1) > 0
        flipped = (positive != active[:, starts]).reshape(-1, WIDTH, len(starts)).any(axis=1).sum(axis=1).mean()
        singles += ALGEBRA + SIGN_PER_NODE * len(starts) + GRAM_PER_NODE * flipped
        active = positive[:, runs]
    return singles / 2 + GRADIENTS


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--region", default=REFERENCE / "aia" / "2011-02-12_active_region", help="six AIA cutouts")
    announce()
    stack = calibrated(parser.parse_args().region)
    model = build_model(stack.response.values, stack.response.logt, None)
    tile = make_tile(model, *(read_tile(array.reshape(6, -1), slice(None)) for array in (stack.intensity, stack.error)))
    method = _exact.Exact(model)

    _exact._solve = numba.njit(**_OPTIONS)(_exact._solve.py_func)  # A cached kernel cannot be inspected.
    method(tile)
    assembly = next(iter(_exact._solve.inspect_asm().values()))
    found = re.findall(r"\bv(?:f\w*m(?:add|sub)\d+|mul|add|sub|div)([ps])[sd]\b.*%([xyz])mm", assembly)
    kinds = collections.Counter(f"{register}mm vector" if packed == "p" else "scalar" for packed, register in found)
    print("  Arithmetic instructions in the kernel:", dict(kinds))

    limit = 6 * WIDTH * 10**7 / seconds(partial(multiply_adds, 10**7, np.full(WIDTH, 0.5)), 7)
    whole = seconds(partial(method, tile), 7) / tile.size
    operations = issued_operations(tile, method)
    print(f"  One core's limit: {limit / 1e9:.1f} billion multiply-adds a second in double precision")
    print(f"  The kernel: {whole * 1e9:.0f} ns a pixel, with {operations:.0f} multiply-adds in the first attempt alone")
    print(f"  That is at least {operations / whole / limit:.0%} of the limit")


if __name__ == "__main__":
    main()
