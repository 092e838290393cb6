"""Runs a model on audio: a stream, one file to another, and how a stretch is asked for."""
