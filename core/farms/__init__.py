"""The wall between tenants: the catalog of farms and parcels, filtered reads, and checked writes."""
