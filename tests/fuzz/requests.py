"""What a client sends. Whatever we accept, the service behind us must read in the same way."""

import codecs
import json
import posixpath
from io import BytesIO
from types import SimpleNamespace
from unittest.mock import patch
from urllib.parse import parse_qs, parse_qsl, unquote, urljoin

import django.conf
import msgspec
from django.core.files.uploadhandler import MemoryFileUploadHandler
from django.http import multipartparser
from django.utils.http import parse_header_parameters
from tornado.http1connection import HTTP1Connection
from tornado.httputil import HTTPInputError, parse_multipart_form_data

from gatekeeper.core.text import bodies
from gatekeeper.core.urls import paths
from gatekeeper.handlers.http.connection import ClientConnection
from tests.fuzz.targets import REFUSED, depth_of, target, unless_refused
from tests.handlers.test_connection import BROWSERS, read_by

DEPTH = 5
JSON_TEXTS = (
    r'{"@id": "", "farm": {"@id": "urn:a"}, "n": [1, -2.5e3, true, null], "é\"[": "\\", "\u0061": "\ud83d\ude00"}',
    '[{"a": [[1]], "b": "]}"}, 12345678, "x,y" ,\n[], {"a": {"a": {}}}]',
    "[]",
)


def _plainly(data, **hooks):
    """By Python's parser, with nothing of ours."""

    def unique(pairs):
        if len(dict(pairs)) < len(pairs):
            raise ValueError("a repeated key")
        return dict(pairs)

    decode = json.JSONDecoder(object_pairs_hook=unique, **hooks).decode
    value = unless_refused(lambda: decode(data.decode()), by=(ValueError, RecursionError))
    return REFUSED if depth_of(value) > DEPTH else value


@target(*JSON_TEXTS)
def json_body(data):
    ours = unless_refused(bodies.strict_json, data, DEPTH)
    assert ours == _plainly(data, parse_constant=int)
    if ours is not REFUSED:
        assert unless_refused(msgspec.json.decode, data, by=ValueError) in (ours, REFUSED)


@target(*JSON_TEXTS)
def json_rows(data):
    with patch.object(bodies, "_ROW_BYTES_AT_ONCE", len(data) % 7 + 1):
        slices = unless_refused(lambda: list(bodies.json_slices(data, DEPTH, 10**6)))
    whole = _plainly(data.removeprefix(codecs.BOM_UTF8))
    if slices is REFUSED:
        assert not isinstance(whole, list)
    else:
        assert repr([row for rows, _ in slices for row in rows]) == repr(whole)
        taken = data.removeprefix(codecs.BOM_UTF8)[: sum(length for _, length in slices)]
        assert repr(json.loads((taken or b"[") + b"]")) == repr(whole)


@target(
    'multipart/form-data; boundary="a;b"; charset=UTF-8',
    "multipart/form-data;boundary=--x*1",
    "Application/LD+JSON; profile=x;",
    bodies.FORM,
)
def content_type(data):
    text = data.decode("latin-1")
    if (ours := unless_refused(bodies.media_type, text)) is not REFUSED and text.isprintable():
        name, parameters = parse_header_parameters(text)
        assert name.replace("ld+json", "json") == ours[0]
        assert all(parameters.get(key, "") == ours[1].get(key, "") for key in ("boundary", "charset"))


def _require_only_that_changed(media, parameters, data, fields):
    for name, values in list(fields.items())[:2]:
        renamed = {value: f"new {value}" for value in values if isinstance(value, str)}
        if (changed := unless_refused(bodies.form_with, media, parameters, data, name, renamed)) is not REFUSED:
            assert bodies.form(media, parameters, changed) == fields | {name: [renamed.get(v, v) for v in values]}


@target("farm=a+b&farm=%C3%A9&empty=&bare&%66arm%3D=é;x=%zz%2B")
def form(data):
    if (ours := unless_refused(bodies.form, bodies.FORM, {}, data)) is not REFUSED:
        assert ours == parse_qs(data.decode(), keep_blank_values=True, errors="strict")
        _require_only_that_changed(bodies.FORM, {}, data, ours)


def _by_django(data):
    """As FarmCalendar reads it."""
    settings = SimpleNamespace(**vars(django.conf.global_settings))
    with patch.object(multipartparser, "settings", settings):
        meta, uploads = {"CONTENT_TYPE": f"{bodies.MULTIPART}; boundary=XX", "CONTENT_LENGTH": len(data)}, Uploads()
        with patch("django.http.QueryDict", lambda mutable: Fields()):
            return multipartparser.MultiPartParser(meta, BytesIO(data), [uploads], "utf-8").parse()[0]


class Uploads(MemoryFileUploadHandler):
    activated = True

    def handle_raw_input(self, *arguments):
        return None


class Fields(dict):
    def appendlist(self, name, value):
        self.setdefault(name, []).append(value)


@target(
    b'--XX\r\nContent-Disposition: form-data; name="farm"\r\n\r\nnorth\r\n'
    b'--XX\r\nContent-Disposition: form-data; name="map"; filename="a.png"\r\nContent-Type: image/png\r\n\r\n\xff\r\n'
    b"--XX--\r\n",
    b"--XX\r\ncontent-disposition:form-data;name=farm\r\nContent-Type: text/plain; charset=utf-8\r\n"
    b"Content-Transfer-Encoding: 8bit\r\n\r\n\xc3\xa9\r\n"
    b"--XX\r\nContent-Disposition: form-data; name=b; filename=\"b\"; filename*=UTF-8''%41\r\n\r\n\r\n--XX--",
)
def multipart(data):
    ours = unless_refused(bodies.form, bodies.MULTIPART, {"boundary": "XX"}, data)
    if ours is REFUSED:
        return
    tornados = {}
    unless_refused(parse_multipart_form_data, b"XX", data, tornados, {}, by=(HTTPInputError, UnicodeError))
    djangos = unless_refused(_by_django, data, by=multipartparser.MultiPartParserError)
    for theirs in (tornados, {} if djangos is REFUSED else djangos):
        for name, values in theirs.items():  # no field that we have not seen, though we may take it for a file
            assert set(map(_as_bytes, values)) <= set(map(_as_bytes, ours.get(name, ()))), name
    _require_only_that_changed(bodies.MULTIPART, {"boundary": "XX"}, data, ours)


def _as_bytes(value):
    return value.encode() if isinstance(value, str) else value


@target("api/v1/Farm/1/", "a/%2e%2E;x/b%2Fc/%5C", "a/.b/..c/%C3%A9/%252e//é;v=1")
def path(data):
    spelled = data.decode("latin-1")
    for slashes in (False, True):
        if (ours := unless_refused(paths.segments_of, spelled, slashes)) is REFUSED:
            continue
        decoded = unquote(data.removesuffix(b"/"))
        assert "/".join(ours) == decoded and decoded.replace("\\", "/") == decoded
        assert slashes or len(ours) == decoded.count("/") + 1
        as_java = "/".join(filter(None, (segment.partition(";")[0] for segment in decoded.split("/"))))
        assert posixpath.normpath(f"/root/{as_java}") == f"/root/{as_java}".rstrip("/")
        assert urljoin("http://service/", f"/root/{spelled}").startswith("http://service/root/")


@target("api/v1/Farm/{id}/", "/files/{name}.json/*", "a/%2A/%C3%A9/{rest}*")
def endpoint(data):
    if (ours := unless_refused(paths.normal_endpoint, data.decode(errors="surrogateescape"))) is not REFUSED:
        shown, shape = ours
        assert shown.count("/") == shape.count("/") + 1
        assert unless_refused(paths.normal_endpoint, "/" + shown) in (ours, REFUSED if len(shown) > 250 else ours)


@target("a=1&b=2&a=3&%61=4&c&&d+e=5&d%20e=%26")
def query(data):
    text = data.decode("latin-1")
    kept = parse_qsl(paths.last_values(text), keep_blank_values=True)
    assert kept == list(dict(parse_qsl(text, keep_blank_values=True)).items())


@target(BROWSERS, b"POST /a HTTP/1.0\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\nx-a: b: c\r\n d\r\n\r\n")
def head(data):
    assert read_by(ClientConnection, data) == read_by(HTTP1Connection, data)
