"""The distributed work. Internal: use it through the `tsmnet` command."""
