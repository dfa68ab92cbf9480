"""Crosstalk tomography: exact fits of isolated pairs, joined into one model of a device."""
