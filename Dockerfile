FROM python:3.13-slim-bookworm AS build
COPY . /source
RUN python -m venv /opt/gatekeeper \
    && /opt/gatekeeper/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.13-slim-bookworm
# OpenAgri's compose file checks the gateway's health with sh and curl.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends curl \
    && rm -rf /var/lib/apt/lists/*
RUN useradd --uid 10001 --home-dir /data --no-create-home gatekeeper \
    && install --directory --owner 10001 --mode 700 /data
COPY --from=build /opt/gatekeeper /opt/gatekeeper

ENV PATH=/opt/gatekeeper/bin:$PATH \
    GATEKEEPER_DATA_DIR=/data \
    APP_HOST=0.0.0.0 \
    APP_PORT=8001
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8001
HEALTHCHECK --interval=10s --timeout=3s CMD curl --fail --silent "http://127.0.0.1:$APP_PORT/healthz" || exit 1
ENTRYPOINT ["gatekeeper"]
CMD ["serve"]
