"""People, tenants and farms that leave. Nothing here is imported until it is used."""
