"""The architectures, their one interface and how they are stored."""
