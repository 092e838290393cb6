"""The corpus format, snapshots of a corpus, and the demo's audio."""
