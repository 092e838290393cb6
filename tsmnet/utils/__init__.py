"""Small tools that know nothing of audio."""
