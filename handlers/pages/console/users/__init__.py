"""What admins do for users and guests, beyond editing them."""
