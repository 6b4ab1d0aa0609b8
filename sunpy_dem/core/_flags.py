"""The meaning of each bit of a pixel's flags."""

import enum


class Flag(enum.IntFlag):
    """What is wrong with a pixel. A good pixel has no bit set."""

    #: Chi-squared is above the level that noise alone exceeds 5% of the time. With
    #: ``method="posterior"``, it is also set where no plausible DEM explains the data.
    POOR_FIT = 1
    #: At least one channel was missing, masked or saturated, and so not measured in this pixel.
    DROPPED_CHANNEL = 2
    #: Too few channels were left to solve. The pixel holds NaN.
    TOO_FEW_CHANNELS = 4
    #: No emission at all would also fit the data at the 5% level, so the DEM is not a detection.
    CONSISTENT_WITH_ZERO = 8
    #: The solver stopped before it converged. Chi-squared still describes the DEM returned.
    NOT_CONVERGED = 16
    #: The data are too large or too small for floating point. The pixel holds NaN.
    OUT_OF_RANGE = 32
    #: A channel was saturated, and was used as a lower limit. ``DROPPED_CHANNEL`` is set too.
    LOWER_LIMIT = 64
