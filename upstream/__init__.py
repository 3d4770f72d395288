"""A pooled, streaming HTTP/1.1 client for the services behind the gateway."""
