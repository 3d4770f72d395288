"""The rules: accounts, tokens, access decisions, the registry, the catalog and settings."""
