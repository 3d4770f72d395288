"""The log, and the counts behind /metrics and the overview."""
