"""A signed-in user's own pages, under /account/."""
