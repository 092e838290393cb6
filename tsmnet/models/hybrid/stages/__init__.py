"""The stages of the hybrid, from the renderings to the stereo pass, in compiled loops."""
