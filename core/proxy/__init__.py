"""A proxied request without its HTTP: which engine judges it, and `explain`, which runs the same steps."""
