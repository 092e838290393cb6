"""The public library, one module for each name in `tsmnet.__all__`."""
