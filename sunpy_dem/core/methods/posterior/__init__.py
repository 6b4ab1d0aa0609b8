"""``method="posterior"``."""
