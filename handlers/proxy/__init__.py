"""/api/proxy/: authenticate, match the route, decide, forward."""
