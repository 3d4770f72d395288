"""A member list: its columns, who is on it, and what importing it adds. `user_table` puts these together."""
