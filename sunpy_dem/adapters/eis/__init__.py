"""Hinode/EIS: spectra, line intensities and their calibration."""
