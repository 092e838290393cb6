"""What compiled loops are made with: the compiler, its cache, and vectors."""
