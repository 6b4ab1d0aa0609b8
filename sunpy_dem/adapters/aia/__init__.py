"""SDO/AIA: its header traps, its degradation, and the evidence of earlier calibration."""
