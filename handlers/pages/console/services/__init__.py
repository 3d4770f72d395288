"""A service's routes, policy and client secret."""
