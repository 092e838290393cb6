"""What is in a SOURCE: its files, and what their names and metadata say."""
