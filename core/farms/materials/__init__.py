"""Showing someone else's fertilizer or pesticide to those whose records name it."""
