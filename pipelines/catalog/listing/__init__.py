"""Every output that is asked for: from folders and manifests, checked for conflicts."""
