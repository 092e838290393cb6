"""What the workers do: decode recordings into segments, and write those into shards."""
