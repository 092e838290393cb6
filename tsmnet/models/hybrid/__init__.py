"""The hybrid: small networks that blend two renderings and repair the blend. See docs/hybrid.md."""
