"""How tsmnet knows its own files."""

MARK = "tsmnet"  # the encoder's name in all that it writes
