"""What a foreign file stores beside its samples, and how that combines with what is stated."""
