"""What people call: the `tsmnet` command, with one module for each job."""
