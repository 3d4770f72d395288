"""What monitors, load balancers and other services ask of the gateway itself."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from msgspec import Struct

from gatekeeper.core.directory.authority import Authority
from gatekeeper.core.errors import Refusal
from gatekeeper.core.farms.catalog.sync import status_of
from gatekeeper.core.files import installed
from gatekeeper.core.https import certificates
from gatekeeper.core.monitoring.metrics import BUCKETS
from gatekeeper.core.operations.trouble import last_backup_at, troubles
from gatekeeper.handlers.api.base import ApiHandler, operation
from gatekeeper.handlers.base import Access


class Health(Struct):
    status: str


class HealthHandler(ApiHandler):
    access = Access.ANYONE

    @operation(answer=Health)
    def get(self) -> None:
        """200 while the store works and the gateway has its files, else 503. It never depends on an upstream."""
        self.gateway.state.require_store()  # the configured admin is made before the gateway listens
        if not installed.are_there():
            raise Refusal("Some of the gateway's own files have been removed.", status=503, code="files_missing")
        self.reply(Health("ready"))


class KeySet(Struct):
    keys: list[dict[str, Any]]


class JwksHandler(ApiHandler):
    access = Access.ANYONE

    @operation(answer=KeySet)
    async def get(self) -> None:
        """The public keys that verify tokens. Empty under HS256, whose key is secret."""
        await self.gateway.state.catch_up_unless_away()  # a service asks the moment that it meets a new key
        self.reply(KeySet(self.gateway.keys.public_jwks()))


class MetricsHandler(ApiHandler):
    access = Access.PLATFORM_ADMIN

    @operation(answer=str, media_type="text/plain")
    def get(self) -> None:
        """This process's counters, for Prometheus."""
        import prometheus_client  # on first use, so that gateways that nobody scrapes start faster

        registry = prometheus_client.CollectorRegistry(auto_describe=False)
        registry.register(self)  # type: ignore[arg-type, unused-ignore]
        prometheus_client.ProcessCollector(registry=registry)
        self.set_header("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
        self.set_header("Cache-Control", "no-store")
        self.finish(prometheus_client.generate_latest(registry))

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily

        meter, view = self.gateway.meter, self.gateway.state.view
        labels = ["route", "service", "status"]
        requests = CounterMetricFamily("gatekeeper_requests", "Requests answered.", labels=labels)
        durations = HistogramMetricFamily("gatekeeper_request_seconds", "Time to answer.", labels=labels)
        for (route, service, status), timings in meter.timings.items():
            buckets = zip((*map(str, BUCKETS), "+Inf"), accumulate(timings.buckets), strict=True)
            requests.add_metric([route, service, str(status)], sum(timings.buckets))
            durations.add_metric([route, service, str(status)], list(buckets), timings.seconds)
        upstreams = GaugeMetricFamily("gatekeeper_upstream_up", "Whether the last exchange worked.", labels=["service"])
        for service_id, contact in meter.contacts.items():
            if known := view.services.get(service_id):
                upstreams.add_metric([known.code], not contact.problem)
        yield from (requests, durations, upstreams)
        if (https := self.gateway.settings.https).domain:
            name, description = "gatekeeper_certificate_end_timestamp_seconds", "When the https certificate ends."
            yield GaugeMetricFamily(name, description, certificates.end(view, https))
        for name, description, value in (
            ("store_up", "Whether the last read of the store worked.", not self.gateway.state.fault),
            ("open_streams", "Proxied requests in progress.", len(self.application.proxying)),
            ("users", "Users.", len(view.users)),
            ("sessions", "Sessions.", len(view.sessions)),
            ("catalog_synced_timestamp_seconds", "When the catalog was last synced.", status_of(view).succeeded_at),
            ("backup_timestamp_seconds", "When the last automatic backup was made.", last_backup_at(view) or 0),
            ("troubles", "Things that are broken.", len(troubles(self.gateway, Authority(view, self.actor)))),
        ):
            yield GaugeMetricFamily(f"gatekeeper_{name}", description, value)
