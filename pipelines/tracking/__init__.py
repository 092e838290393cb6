"""MLflow: runs, the registry, and resolving a MODEL."""
