"""Data sets whose labels follow their audio: `tsmnet stretch --labels`."""
