"""Choosing an encoding, and encoding."""
