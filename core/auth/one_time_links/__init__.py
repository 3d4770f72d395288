"""Links that work once: to set a password, to invite a guest, and to prove an email."""
