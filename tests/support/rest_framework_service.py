"""A real Django REST Framework service on loopback, with fields and their tasks. It knows nothing of tenants.

Under api/ it has fields/ and tasks/, paged by number; the same fields as cursor/fields/ and offset/fields/; and its
OpenAPI document as schema/. Django is imported only in the service's own process, which runs this module.
"""

import secrets
import socket
import sys
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.support.processes import ROOT, environment, free_port, listening

urlpatterns = []


@contextmanager
def rest_framework_service(folder, port=None):
    """Yields its URL, without api/. `folder` gets its database and its log."""
    for package in ("django", "django_filters", "drf_spectacular", "rest_framework"):
        if not find_spec(package):
            pytest.skip(f"{package} is not installed, so this test cannot run.")
    folder, port = Path(folder).resolve(), port or free_port()
    folder.mkdir(exist_ok=True)
    # Run by its path, it would find our http.py before the standard library's.
    command = [sys.executable, "-m", __name__, folder, str(port)]
    with (
        (folder / "output.txt").open("w") as output,
        listening(port, command, cwd=ROOT, env=environment(folder), stdout=output, stderr=output),
    ):
        yield f"http://127.0.0.1:{port}"


def _configure(folder):
    import django
    from django.conf import settings

    settings.configure(
        ALLOWED_HOSTS=["*"],
        DATABASES={
            "default": {
                "ENGINE": "django.db.backends.sqlite3",
                "NAME": Path(folder, "farm.sqlite3"),
                "OPTIONS": {"transaction_mode": "IMMEDIATE", "init_command": "PRAGMA synchronous = OFF"},
            }
        },
        DEFAULT_AUTO_FIELD="django.db.models.BigAutoField",
        # A delete cascades only to the models of an installed app, so this package is one.
        INSTALLED_APPS=[__package__, "rest_framework", "django_filters", "drf_spectacular"],
        LOGGING={
            "version": 1,
            "disable_existing_loggers": False,
            "handlers": {"errors": {"class": "logging.StreamHandler", "level": "ERROR"}},
            "root": {"handlers": ["errors"]},
        },
        MIDDLEWARE=["django.middleware.common.CommonMiddleware"],
        REST_FRAMEWORK={
            "DEFAULT_AUTHENTICATION_CLASSES": [],
            "DEFAULT_FILTER_BACKENDS": [
                "django_filters.rest_framework.DjangoFilterBackend",
                "rest_framework.filters.SearchFilter",
                "rest_framework.filters.OrderingFilter",
            ],
            "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.PageNumberPagination",
            "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
            "PAGE_SIZE": 10,
            "UNAUTHENTICATED_USER": None,
        },
        ROOT_URLCONF=__name__,
        SECRET_KEY=secrets.token_hex(32),
        SPECTACULAR_SETTINGS={"TITLE": "Fields and tasks", "VERSION": "1"},
        STATIC_URL="/static/",
        TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}],
    )
    django.setup()


def _models():
    """Field and Task, with their tables made."""
    from django.db import connection, models

    class Field(models.Model):
        name = models.CharField(max_length=200)

        class Meta:
            app_label = "support"

        def __str__(self):
            return self.name  # the browsable API puts it into a task's drop-down

    class Task(models.Model):
        title = models.CharField(max_length=200)
        field = models.ForeignKey(Field, models.CASCADE)

        class Meta:
            app_label = "support"

    tables = connection.introspection.table_names()
    with connection.schema_editor() as editor:
        for model in (Field, Task):
            if model._meta.db_table not in tables:
                editor.create_model(model)
    return Field, Task


def _routes(field, task):
    from django.urls import include, path
    from drf_spectacular.views import SpectacularAPIView
    from rest_framework import pagination, routers, serializers, viewsets

    class FieldSerializer(serializers.ModelSerializer):
        class Meta:
            model = field
            fields = ["id", "name"]

    class TaskSerializer(serializers.ModelSerializer):
        class Meta:
            model = task
            fields = ["id", "title", "field"]

    class FieldViewSet(viewsets.ModelViewSet):
        queryset = field.objects.all()
        serializer_class = FieldSerializer
        filterset_fields = {"id": ["in"]}
        search_fields = ["name"]
        ordering = ["id"]

    class TaskViewSet(viewsets.ModelViewSet):
        queryset = task.objects.all()
        serializer_class = TaskSerializer
        filterset_fields = {"id": ["in"]}
        search_fields = ["title"]
        ordering = ["id"]

    class CursorFieldViewSet(FieldViewSet):
        pagination_class = pagination.CursorPagination

    class OffsetFieldViewSet(FieldViewSet):
        pagination_class = pagination.LimitOffsetPagination

    router = routers.DefaultRouter()
    router.register("fields", FieldViewSet)
    router.register("tasks", TaskViewSet)
    router.register("cursor/fields", CursorFieldViewSet, basename="cursor-field")
    router.register("offset/fields", OffsetFieldViewSet, basename="offset-field")
    return [path("api/schema/", SpectacularAPIView.as_view()), path("api/", include(router.urls))]


def _serve(port):
    from django.core.servers import basehttp
    from django.core.wsgi import get_wsgi_application

    class Server(basehttp.WSGIServer):
        request_queue_size = 128

        def get_request(self):
            # It writes an answer in pieces, which would cost 40 ms each time on a kept connection.
            connection, address = super().get_request()
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            return connection, address

    basehttp.run("127.0.0.1", port, get_wsgi_application(), threading=True, server_cls=Server)


if __name__ == "__main__":
    _configure(sys.argv[1])
    urlpatterns += _routes(*_models())
    _serve(int(sys.argv[2]))
