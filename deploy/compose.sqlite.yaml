# One gateway, with its SQLite store in a volume. See docs/deployment.md.
name: gatekeeper

services:
  gatekeeper:
    build: ..
    restart: unless-stopped
    ports:
      - "127.0.0.1:8001:8001"
    environment:
      JWT_SIGNING_KEY: ${JWT_SIGNING_KEY:?the key that the services verify tokens with}
      SUPERUSER_USERNAME: ${SUPERUSER_USERNAME:-}
      SUPERUSER_PASSWORD: ${SUPERUSER_PASSWORD:-}
    volumes:
      - data:/data

volumes:
  data:
