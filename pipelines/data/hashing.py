"""The hash behind every choice that must be random, yet the same each time."""

import hashlib


def stable_fraction(text: str) -> float:
    """From 0 to 1, evenly spread, and the same on every machine."""
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=6).digest()) / 2**48
