"""Finds attacks, and keeps them whole."""
