"""Finding what a write made or deleted, and storing its owner."""
