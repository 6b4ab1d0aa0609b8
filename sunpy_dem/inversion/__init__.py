"""From observations to a result: in memory, streamed to a file, or on Dask."""
