"""Decoding, and what headers and timestamps say."""
