"""Adapters turn Maps, cubes and files into an `IntensityStack`."""
