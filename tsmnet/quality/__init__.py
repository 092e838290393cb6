"""Measures of a stretched recording against its source. Each is an error: lower is better."""
