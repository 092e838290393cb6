"""`train --sweep`: an ordinary run for each combination of settings."""
