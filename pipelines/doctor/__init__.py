"""`tsmnet doctor`: tries what a long job will need, and leaves nothing behind."""
