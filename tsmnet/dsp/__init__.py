"""Signal processing without parameters, compiled by numba. Nothing here needs torch."""
