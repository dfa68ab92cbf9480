"""Leakage out of the qubits: its models fitted to counts, and the figures that come of them."""
