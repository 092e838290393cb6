"""What runs on the driver: starting a run, keeping workers alive, and reporting."""
