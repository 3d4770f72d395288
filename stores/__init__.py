"""Record types, the store interface, and its SQLite and MongoDB backends."""
