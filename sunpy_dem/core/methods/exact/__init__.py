"""``method="exact"``."""
