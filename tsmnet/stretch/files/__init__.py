"""Stretching files: the same code for the library, the command and catalogs."""
