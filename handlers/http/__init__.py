"""The HTTP server below the handlers: connections, their limits, and Tornado's private names."""
