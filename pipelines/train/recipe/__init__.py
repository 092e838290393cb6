"""A recipe: what it may hold, how it is read, and how it may change."""
