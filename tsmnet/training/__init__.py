"""Losses, training steps and the divergence guard; nothing here knows of Ray."""
