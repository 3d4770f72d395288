"""The pages that lead into a session: each way of signing in, and the one-time links."""
