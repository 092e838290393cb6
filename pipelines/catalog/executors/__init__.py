"""Where a catalog's work runs."""
