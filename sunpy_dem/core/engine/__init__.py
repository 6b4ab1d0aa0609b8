"""Vectors, compilation, linear algebra, threads and memory. Nothing here knows what a DEM is."""
