"""Fetching only the parts of a list that its caller could be shown."""
