# One gateway on a MongoDB that only it can reach. See docs/deployment.md.
name: gatekeeper

services:
  gatekeeper:
    build: ..
    restart: unless-stopped
    ports:
      - "127.0.0.1:8001:8001"
    environment:
      GATEKEEPER_STORE: mongodb://gatekeeper:${MONGODB_PASSWORD}@mongodb/gatekeeper?authSource=admin
      JWT_SIGNING_KEY: ${JWT_SIGNING_KEY:?the key that the services verify tokens with}
      SUPERUSER_USERNAME: ${SUPERUSER_USERNAME:-}
      SUPERUSER_PASSWORD: ${SUPERUSER_PASSWORD:-}
    networks: [default, store]
    depends_on:
      mongodb:
        condition: service_healthy

  mongodb:
    image: mongo:7.0
    restart: unless-stopped
    environment:
      MONGO_INITDB_ROOT_USERNAME: gatekeeper
      MONGO_INITDB_ROOT_PASSWORD: ${MONGODB_PASSWORD:?letters and digits only, as it goes into a URL}
    networks: [store]
    volumes:
      - mongodb:/data/db
    healthcheck:
      # By its name: during the first start, a temporary server answers on loopback.
      test: [CMD, mongosh, --quiet, --host, mongodb, --eval, "db.adminCommand('ping')"]
      interval: 5s
      retries: 20

networks:
  store:
    internal: true

volumes:
  mongodb:
