"""The JSON routes under /api/, and those for operations."""
