"""Short-time transforms, and overlapping their frames again."""
