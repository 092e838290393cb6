"""What is left to do, by the ledger and by what is in DEST."""
