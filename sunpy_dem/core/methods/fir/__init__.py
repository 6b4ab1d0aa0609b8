"""``method="fir"``."""
