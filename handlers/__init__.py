"""HTTP only: the server, the route table, and the handlers of the API, the pages and the proxy."""
