"""Tags, chapters and chunks, kept true to the stretched sound."""
