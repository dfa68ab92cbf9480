"""What a backend offers: native gates, reported errors and timing, and Aer's noise."""
