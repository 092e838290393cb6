"""What runs in each training worker."""
