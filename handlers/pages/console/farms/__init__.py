"""The catalog of farms and parcels, and the records on them."""
