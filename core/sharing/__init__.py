"""What the holder of a grant with `may_share` is told: who can see their farm, and who has read its records."""
