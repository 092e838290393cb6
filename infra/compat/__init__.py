"""Tests the installs on other Pythons, other versions of the libraries, and Windows."""
