"""Counts, read from labs' files and from jobs' records, and written back."""
