"""A video's other tracks, put together with its stretched sound."""
