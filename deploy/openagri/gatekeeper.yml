# For OpenAgri's Bootstrap-Deployment: copy this over services_in_use/gatekeeper.yml. It reads the same .env.
# docs/migrating.md has the steps.
services:
  gatekeeper:
    # Built by you, in GateKeeper's own folder: docker build --tag gatekeeper:local .
    image: gatekeeper:local
    pull_policy: never
    restart: always
    volumes:
      # The store. Without a named volume, `down` and `up` would start an empty one.
      - gatekeeper_data:/data
    environment:
      # A farmer's token opens no service's own port, and farmers are not sent to FarmCalendar's own pages.
      GATEKEEPER_TOKENS_SEPARATE: "true"
      GATEKEEPER_LOGIN_HAND_OVER: admins
      GATEKEEPER_CATALOG_PARCEL_FROM_DETAILS: ${GATEKEEPER_CATALOG_PARCEL_FROM_DETAILS:-false}

      APP_HOST: ${GATEKEEPER_APP_HOST:-0.0.0.0}
      APP_PORT: ${GATEKEEPER_APP_PORT:-8001}
      EXTRA_ALLOWED_HOSTS: ${EXTRA_ALLOWED_HOSTS:-}

      JWT_SIGNING_KEY: ${JWT_SIGNING_KEY:?the key that the services verify tokens with}
      JWT_ALG: ${JWT_ALG:-}
      JWT_ACCESS_TOKEN_MINUTES: ${JWT_ACCESS_TOKEN_MINUTES:-}
      JWT_REFRESH_TOKEN_DAYS: ${JWT_REFRESH_TOKEN_DAYS:-}
      LOGIN_THROTTLE_ATTEMPTS: ${LOGIN_THROTTLE_ATTEMPTS:-}
      LOGIN_THROTTLE_WINDOW_SECONDS: ${LOGIN_THROTTLE_WINDOW_SECONDS:-}

      # The other services sign in as this platform admin, to register their routes.
      SUPERUSER_USERNAME: ${GATEKEEPER_SUPERUSER_USERNAME:-}
      SUPERUSER_EMAIL: ${GATEKEEPER_SUPERUSER_EMAIL:-}
      SUPERUSER_PASSWORD: ${GATEKEEPER_SUPERUSER_PASSWORD:-}

      FARM_CALENDAR_API: ${GATEKEEPER_FARM_CALENDAR_API:-}
      FARM_CALENDAR_POST_AUTH: ${GATEKEEPER_FARM_CALENDAR_POST_AUTH:-}
    healthcheck:
      # The other services wait for this.
      test: curl --fail --silent --noproxy 127.0.0.1 http://127.0.0.1:${GATEKEEPER_APP_PORT:-8001}/healthz
      interval: 5s
      timeout: 3s
      start_period: 30s

volumes:
  gatekeeper_data:
