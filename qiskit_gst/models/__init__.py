"""Gate set models: maps from parameters to the elements of a gate set."""
