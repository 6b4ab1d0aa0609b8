"""Hinode/XRT."""
