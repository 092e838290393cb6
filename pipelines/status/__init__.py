"""`tsmnet status`: reads a run, a corpus or a catalog, and writes nothing."""
