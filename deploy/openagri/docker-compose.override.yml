# For OpenAgri's Bootstrap-Deployment: copy this beside its docker-compose.yml.
# It publishes the gateway and the dashboard, and nothing else: the other services do not keep tenants apart
# themselves. Do not run `run_compose.py deploy-localhost`, which replaces this file with one that publishes them all.
services:
  gatekeeper:
    ports:
      - "${GATEKEEPER_APP_PORT:-8001}:${GATEKEEPER_APP_PORT:-8001}"

  # Remove this if userdashboard.yml is not in services_in_use.
  userdashboard:
    ports:
      - "${USER_DASHBOARD_SERVICE_PORT:-8007}:${USER_DASHBOARD_SERVICE_PORT:-8007}"

  # For Weather's records to reach farmers, uncomment these three lines, and put
  # GATEKEEPER_CATALOG_PARCEL_FROM_DETAILS=true into .env.
  # weathersrv:
  #   environment:
  #     GATEKEEPER_FARM_CALENDAR_API: http://gatekeeper:${GATEKEEPER_APP_PORT:-8001}/api/proxy/farmcalendar/api/v1/
