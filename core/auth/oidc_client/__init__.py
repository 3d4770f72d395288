"""Single sign-on: signing in here through another OpenID Connect provider."""
