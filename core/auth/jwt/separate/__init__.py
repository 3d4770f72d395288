"""What tokens.separate adds. An install without it imports none of this."""
