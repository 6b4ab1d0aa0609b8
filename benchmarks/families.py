"""Random DEMs of many shapes, for testing a method beyond log-normals."""

from collections.abc import Callable

import numpy as np

#: Given a generator, a column of log T and a count, a family draws that many DEMs as (node, count).
Family = Callable[[np.random.Generator, np.ndarray, int], np.ndarray]


def with_em(shape: np.ndarray, logt: np.ndarray, log_em: np.ndarray) -> np.ndarray:
    return shape * 10**log_em / np.trapezoid(shape, logt, axis=0)


def _peaks(centre: tuple[float, float], width: tuple[float, float], log_em: tuple[float, float]) -> Family:
    def draw(rng: np.random.Generator, logt: np.ndarray, count: int) -> np.ndarray:
        shape = np.exp(-0.5 * ((logt - rng.uniform(*centre, count)) / rng.uniform(*width, count)) ** 2)
        return with_em(shape, logt, rng.uniform(*log_em, count))

    return draw


def _power_laws(
    centre: tuple[float, float], rise: tuple[float, float], fall: tuple[float, float], log_em: tuple[float, float]
) -> Family:
    def draw(rng: np.random.Generator, logt: np.ndarray, count: int) -> np.ndarray:
        offset = logt - rng.uniform(*centre, count)
        shape = 10 ** np.minimum(rng.uniform(*rise, count) * offset, -rng.uniform(*fall, count) * offset)
        return with_em(shape, logt, rng.uniform(*log_em, count))

    return draw


def _plateaus(rng: np.random.Generator, logt: np.ndarray, count: int) -> np.ndarray:
    beyond = abs(logt - rng.uniform(6.1, 6.7, count)) - rng.uniform(0.15, 0.45, count)
    return with_em(1 / (1 + np.exp(beyond / 0.04)), logt, rng.uniform(27, 29, count))


def _sum_of(*families: Family) -> Family:
    return lambda rng, logt, count: np.sum([family(rng, logt, count) for family in families], axis=0)


FAMILIES: dict[str, Family] = {
    "narrow peak": _peaks((5.8, 7.0), (0.08, 0.15), (27, 29)),
    "broad peak": _peaks((5.8, 7.0), (0.15, 0.35), (27, 29)),
    "two peaks": _sum_of(_peaks((5.9, 6.3), (0.08, 0.2), (27, 28)), _peaks((6.4, 6.9), (0.08, 0.2), (27, 28.3))),
    "three peaks": _sum_of(*[_peaks((5.8, 7.0), (0.1, 0.3), (27.5, 28.7))] * 3),
    "plateau": _plateaus,
    "cool tail": _power_laws((6.2, 6.8), (1, 4), (4, 12), (27, 29)),
    "hot tail": _power_laws((6.0, 6.5), (3, 6), (1.5, 4), (27, 29)),
    "flare": _sum_of(_peaks((6.1, 6.5), (0.15, 0.3), (27.5, 28.5)), _peaks((6.8, 7.2), (0.08, 0.2), (28, 30))),
    "faint": _peaks((5.9, 6.4), (0.1, 0.25), (25.3, 26.7)),
    "transition region": _sum_of(
        _peaks((6.0, 6.3), (0.1, 0.2), (26.3, 27.3)), _peaks((5.3, 5.7), (0.2, 0.3), (25.5, 26.5))
    ),
}
