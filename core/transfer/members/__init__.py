"""A member list: its columns, who is on it, and what importing it adds. `user_table` puts these together."""

MOST_UPLOADED = 1000  # rows: each password takes some 30 ms to hash, and the client waits for them all
