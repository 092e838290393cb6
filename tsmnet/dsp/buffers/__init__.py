"""Streams that are read at random, in bounded memory."""
