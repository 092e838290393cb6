"""The Ray cluster, signals, and which paths its nodes can see."""
