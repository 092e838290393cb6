"""Labels of every format, moved along a time map."""
