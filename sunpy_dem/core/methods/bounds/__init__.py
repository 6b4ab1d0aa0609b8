"""The bounds on the emission measure."""
