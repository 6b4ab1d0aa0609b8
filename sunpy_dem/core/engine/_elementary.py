"""Exponentials, logarithms and the normal distribution, for a block of pixels at once."""

from ._compile import step
from ._simd import Lanes, Singles, exponent_of, floor, mantissa_of, maximum, minimum, power_of_two, where


@step
def exp(x: Lanes) -> Lanes:
    """e**x to twelve digits, for x clipped to +-200."""
    twos = minimum(maximum(x, -200.0), 200.0) * 1.4426950408889634
    whole = floor(twos + 0.5)
    r = (twos - whole) * 0.6931471805599453
    tail = 1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800)))
    tail = 1 / 24 + r * (1 / 120 + r * (1 / 720 + r * tail))
    return power_of_two(whole) * (1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * tail))))


@step
def rough_exp(x: Singles) -> Singles:
    """e**x to six digits, for x clipped to +-80."""
    twos = minimum(maximum(x, -80.0), 80.0) * 1.4426950408889634
    whole = floor(twos + 0.5)
    r = (twos - whole) * 0.6931471805599453
    return power_of_two(whole) * (
        1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720))))))
    )


@step
def rough_log(x: Lanes | Singles) -> Lanes | Singles:
    """ln x within 3e-7, for positive x. The polynomial is a least-squares fit at Chebyshev nodes."""
    f = mantissa_of(x) - 1.0
    tail = -0.24897926 + f * (0.20674297 + f * (-0.18781206 + f * 0.11450209))
    return 0.6931471805599453 * exponent_of(x) + f * (1.00000415 + f * (-0.50001451 + f * (0.33298906 + f * tail)))


@step
def normal_below(z: Singles) -> Singles:
    """The standard normal distribution function, within 1e-7 (Abramowitz & Stegun, 26.2.17)."""
    t = 1.0 / (1.0 + 0.2316419 * abs(z))
    series = t * (0.319381530 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))))
    tail = 0.3989422804 * rough_exp(-0.5 * z * z) * series
    return where(z > 0.0, 1.0 - tail, tail)
