"""The settings and their defaults. settings.example.toml explains each one."""

import os
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import urlsplit

from msgspec import Meta, Struct, field
from msgspec.structs import force_setattr, replace

from gatekeeper.upstream.connection import Origin

KB = 1024
MB = 1024 * KB

Count = Annotated[int, Meta(gt=0, le=2**53)]
Span = Annotated[float, Meta(gt=0, le=10**6)]
Algorithm = Literal["HS256", "HS384", "HS512", "RS256", "ES256", "EdDSA"]
Language = Literal["en", "de", "el", "es", "fr", "it", "nl", "pl"]


class ServerSettings(Struct, frozen=True):
    host: str = "127.0.0.1"
    port: Annotated[int, Meta(ge=0, le=65535)] = 8001
    public_url: str = ""
    trusted_proxies: tuple[str, ...] = ()
    allowed_hosts: tuple[str, ...] = ()
    cors_origins: tuple[str, ...] = ()
    tls_certificate: str = ""
    tls_key: str = ""
    max_connections: Count = 10_000
    shutdown_seconds: Span = 8

    @property
    def prefix(self) -> str:
        """The path under which browsers reach the gateway: empty, or like /auth."""
        return urlsplit(self.public_url).path.rstrip("/")

    @property
    def url(self) -> str:
        """The best guess, outside a request, at where others find the gateway."""
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        origin = Origin("https" if self.tls_certificate else "http", host, self.port)
        return self.public_url.rstrip("/") or f"{origin.scheme}://{origin.authority}"


class HttpsSettings(Struct, frozen=True):
    domain: str = ""
    email: str = ""
    directory: str = "https://acme-v02.api.letsencrypt.org/directory"
    ca_file: str = ""
    http_port: Annotated[int, Meta(ge=1, le=65535)] = 80
    internal_address: str = ""

    @property
    def certificate_id(self) -> str:
        """Each authority has its own record, so that gateways whose settings differ do not undo each other's work."""
        return f"{self.domain} {self.directory}"


class StoreSettings(Struct, frozen=True):
    data_dir: str = ""
    url: str = ""
    stale_seconds: Span = 60

    @property
    def location(self) -> str:
        if self.url:
            return self.url
        import platformdirs

        folder = self.data_dir or platformdirs.user_data_dir("gatekeeper", appauthor=False)
        return f"sqlite:///{Path(folder) / 'gatekeeper.db'}"


class TokenSettings(Struct, frozen=True):
    signing_key: str = ""
    algorithm: Algorithm = "HS256"
    access_minutes: Span = 60
    refresh_days: Annotated[float, Meta(gt=0, le=36500)] = 30
    service_access_claim: bool = False
    max_sessions_per_user: Count = 10_000
    separate: bool = False
    forward_auth_secret: str = ""


class AdminSettings(Struct, frozen=True):
    username: str = ""
    email: str = ""
    password: str = ""


class LoginSettings(Struct, frozen=True):
    throttle_attempts: Count = 5
    throttle_address_attempts: Count = 100
    throttle_window_seconds: Span = 600
    browser_session_hours: Span = 12
    link_hours: Span = 24
    require_otp_for_admins: bool = False
    targets: dict[str, str] = field(default_factory=dict)
    hand_over: Literal["viewers", "admins"] = "viewers"
    cookie_domain: str = ""
    passkeys: bool = False


class OidcSettings(Struct, frozen=True):
    issuer: str = ""
    client_id: str = ""
    client_secret: str = ""
    name: str = ""
    join_tenant: str = ""
    trust_emails: bool = False
    client_auth: Literal["auto", "client_secret_basic", "client_secret_post"] = "auto"

    @property
    def label(self) -> str:
        """What pages call the provider."""
        return self.name or urlsplit(self.issuer).hostname or ""


class MailSettings(Struct, frozen=True):
    url: str = ""
    sender: str = ""
    language: Language = "en"
    ca_file: str = ""
    silence_seconds: Span = 30


class SiteSettings(Struct, frozen=True):
    name: str = ""
    logo: str = ""
    language: Language = "en"

    @property
    def label(self) -> str:
        """What pages and authenticators call this installation."""
        return self.name.strip() or "GateKeeper"


class ProxySettings(Struct, frozen=True):
    allowed_upstreams: tuple[str, ...] = ()
    connect_seconds: Span = 10
    silence_seconds: Span = 300
    ca_file: str = ""
    check_seconds: Annotated[float, Meta(ge=0, le=10**6)] = 15


class CatalogSettings(Struct, frozen=True):
    source: str = ""
    sync_seconds: Span = 300
    default_tenant: str = ""
    shared_collections: tuple[str, ...] = ("FarmCalendarActivityTypes", "Fertilizers", "Pesticides")
    references: dict[str, str] = field(default_factory=dict)
    parcel_from_details: bool = False


class LimitSettings(Struct, frozen=True):
    body_bytes: Count = MB
    json_depth: Annotated[int, Meta(gt=0, le=256)] = 64
    header_bytes: Count = 64 * KB
    header_seconds: Span = 30
    password_length: Count = 1024
    upload_bytes: Count = 4096 * MB
    scoped_answer_bytes: Count = 64 * MB
    scoped_write_bytes: Count = 16 * MB
    file_bytes: Count = 256 * MB
    waiting_password_checks: Count = 200
    judged_write_bytes: Count = 128 * MB
    requests_per_minute: Annotated[int, Meta(ge=0, le=2**53)] = 0
    request_burst: Count = 300
    list_pages: Count = 500


class AuditSettings(Struct, frozen=True):
    retention_days: Span = 90
    reader_days: Annotated[int, Meta(ge=0, le=60)] = 30  # each day is a bit of one stored number


class BackupSettings(Struct, frozen=True):
    folder: str = ""

    @property
    def path(self) -> Path:
        return Path(os.path.abspath(os.path.expanduser(self.folder)))


class LogSettings(Struct, frozen=True):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class Settings(Struct, frozen=True):
    server: ServerSettings = field(default_factory=ServerSettings)
    store: StoreSettings = field(default_factory=StoreSettings)
    tokens: TokenSettings = field(default_factory=TokenSettings)
    admin: AdminSettings = field(default_factory=AdminSettings)
    login: LoginSettings = field(default_factory=LoginSettings)
    proxy: ProxySettings = field(default_factory=ProxySettings)
    catalog: CatalogSettings = field(default_factory=CatalogSettings)
    limits: LimitSettings = field(default_factory=LimitSettings)
    audit: AuditSettings = field(default_factory=AuditSettings)
    log: LogSettings = field(default_factory=LogSettings)
    oidc: OidcSettings = field(default_factory=OidcSettings)
    mail: MailSettings = field(default_factory=MailSettings)
    site: SiteSettings = field(default_factory=SiteSettings)
    https: HttpsSettings = field(default_factory=HttpsSettings)
    backup: BackupSettings = field(default_factory=BackupSettings)

    def __post_init__(self) -> None:
        if self.tokens.separate:  # FarmCalendar's pages need a token under the shared key, which no farmer may hold
            force_setattr(self, "login", replace(self.login, hand_over="admins"))
