"""The tempo and the beats of music: as files state them, and as they are detected."""
