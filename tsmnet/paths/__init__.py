"""What stretching a file needs of a path, and the local kind."""
