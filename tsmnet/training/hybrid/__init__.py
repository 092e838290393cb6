"""Trains the hybrid end to end, on real audio and on scenes with a known ideal stretch."""
