"""What a run finds in DEST, and what it changes there."""
