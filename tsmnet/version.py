"""The release's number, which both installs are built with."""

__version__ = "0.4.0"
