"""Moves the repository's top-level folders under one name, `gatekeeper`, in the wheel."""

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

FOLDERS = ("commands", "core", "handlers", "static", "stores", "templates", "upstream")


class OnePackage(BuildHookInterface):
    def initialize(self, version, build_data):
        if version == "editable":  # runs from the checkout, where gatekeeper.py does the same job
            return
        build_data["force_include"]["gatekeeper.py"] = "gatekeeper/__init__.py"
        build_data["force_include"].update({name: f"gatekeeper/{name}" for name in (*FOLDERS, "moved.py")})
