"""Real runs of a narrow network, to which the guard is held. See docs/guard.md."""
