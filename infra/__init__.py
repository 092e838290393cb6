"""Ways to run a cluster. Not part of the installed package."""
