"""One file or a pipe, stretched in the command's own process."""
