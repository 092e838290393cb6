"""Training on Ray Train: recipes, data, checkpoints and tracking."""
