"""Stretching one file, or every file of a folder, a bucket or a manifest."""
