"""Values: bases, gate sets, sequences, counts, error generators and distances."""
