"""Albums whose tracks run into each other."""
