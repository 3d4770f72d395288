"""Server-rendered pages. They show and ask; every check is in `core`."""
