"""Decoding, encoding and resampling, all in blocks."""
