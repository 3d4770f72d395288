"""Stand-ins for Irrigation, PDM, Weather and Reporting, with the habits that their policies must cope with."""

import itertools
import json
import uuid

from gatekeeper.commands.demo.irrigation import SampleIrrigation
from gatekeeper.commands.demo.service import SampleService, ServiceError, integer, query, route
from tests.support import http
from tests.support.meddling import Gate
from tests.support.processes import ROOT


class Watched(SampleService):
    """Asks the gateway whether each token is valid, as the real ones do, and can hold or lose an answer."""

    def __init__(self):
        super().__init__()
        self.gateway = None
        self.received = []
        self._mishaps = []

    @property
    def writes(self):
        return [request for request in self.received if request.method != "GET"]

    def hold(self, method, after_acting=False):
        """The next such request waits at the returned gate."""
        self._mishaps.append((method, gate := Gate(), after_acting, False))
        return gate

    def lose(self, method):
        """The next such request loses its connection at once, and takes effect when the returned gate opens."""
        self._mishaps.append((method, gate := Gate(), False, True))
        return gate

    async def answer(self, request):
        self.received.append(request)
        await self.gateway.credentials.authenticate(request.headers.get("Authorization"))
        mishap = next((one for one in self._mishaps if one[0] == request.method), None)
        if mishap is None:
            return await super().answer(request)
        self._mishaps.remove(mishap)
        _, gate, after_acting, lost = mishap
        if lost:
            request.connection.stream.close()
        if not after_acting:
            await gate.wait()
        answer = await super().answer(request)
        await gate.wait()
        return answer


class Irrigation(Watched, SampleIrrigation):
    pass


def _found(table, key, status):
    if key not in table:
        raise ServiceError(status, f"{key} does not exist.")
    return table[key]


def _uuid(text):
    return str(uuid.UUID(text))


class Pdm(Watched):
    base = "api/v1/"

    def __init__(self):
        super().__init__()
        self._numbers = itertools.count(1)
        self.crops, self.threats, self.diseases, self.pests, self.rules, self.units = {}, {}, {}, {}, {}, {}
        self.almond, self.olive = (self.add(self.crops, name=name)["id"] for name in ("Almond", "Olive"))
        self.fly = self.add(self.threats, common_name="Olive fly", crop_id=self.olive)["id"]
        self.celsius = self.add(self.units, name="temperature")["id"]

    def add(self, table, **fields):
        record_id = next(self._numbers) if table is self.units or table is self.rules else str(uuid.uuid4())
        table[record_id] = fields | {"id": record_id}
        return table[record_id]

    @route("GET crop/", "POST crop/")
    def _crops(self, request):
        return self.add(self.crops, **json.loads(request.body)) if request.body else list(self.crops.values())[:100]

    @route("DELETE crop/{crop_id}/")
    def _delete_crop(self, request, crop_id):
        crop = self.crops.pop(_found(self.crops, _uuid(crop_id), 404)["id"])
        self.threats = {key: threat for key, threat in self.threats.items() if threat["crop_id"] != crop["id"]}
        return crop

    @route("GET threat-model/")
    def _threats(self, request):
        if crop_id := query(request, "crop_id"):
            return [threat for threat in self.threats.values() if threat["crop_id"] == _uuid(crop_id)]
        return list(self.threats.values())[:100]

    @route("POST threat-model/")
    def _add_threat(self, request):
        fields = json.loads(request.body)
        return self.add(self.threats, **fields | {"crop_id": _found(self.crops, _uuid(fields["crop_id"]), 404)["id"]})

    @route("POST threat-model/import-excel/", "POST threat-model/import-json/")
    def _import(self, request):
        self.add(self.threats, common_name="Imported", crop_id=self.almond)
        return {"created_threat_models": 1}

    @route("PATCH threat-model/{tm_id}/", "DELETE threat-model/{tm_id}/")
    def _change_threat(self, request, threat_id):
        return self._change(request, self.threats, threat_id, 404)

    def _change(self, request, table, record_id, missing):
        record = _found(table, _uuid(record_id), missing)
        record.update(json.loads(request.body or "{}"))
        return table.pop(record["id"]) if request.method == "DELETE" else record

    @route("GET disease/", "POST disease/")
    def _diseases(self, request):
        if request.body:
            return self.add(self.diseases, **json.loads(request.body))
        return {"diseases": list(self.diseases.values())}

    @route("GET disease/{disease_id}/")
    def _disease(self, request, name):
        return _found({one["name"]: one for one in reversed(self.diseases.values())}, name, 400)

    @route("PATCH disease/{disease_id}/", "DELETE disease/{disease_id}/")
    def _change_disease(self, request, disease_id):
        return self._change(request, self.diseases, disease_id, 400)

    @route("GET pest-model/", "POST pest-model/")
    def _pests(self, request):
        return self.add(self.pests, **json.loads(request.body)) if request.body else {"pests": [*self.pests.values()]}

    @route("POST pest-model/upload-excel/")
    def _upload_pests(self, request):
        for name in request.body_arguments["excel_file"][0].decode().split():
            if name == "broken":
                raise ServiceError(500, "Internal Server Error")
            self.add(self.pests, name=name)
            self.add(self.rules, name=name)
        return {"message": "Uploaded."}

    @route("GET rule/", "POST rule/")
    def _rules(self, request):
        if request.body:
            return self.add(self.rules, name=json.loads(request.body)["name"])
        return {"rules": list(self.rules.values())}

    @route("GET unit/", "POST unit/", "DELETE unit/")
    def _units(self, request):
        if request.method == "GET":
            return {"units": list(self.units.values()), "count": len(self.units)}
        fields = json.loads(request.body)
        if request.method == "DELETE":
            del self.units[_found(self.units, integer(fields["id"]), 400)["id"]]
        elif any(unit["name"] == fields["name"] for unit in self.units.values()):
            raise ServiceError(400, "That unit exists.")
        else:
            self.add(self.units, **fields)
        return {"message": "Done."}

    @route("GET model/{model_ids}/gdd/")
    def _gdd(self, request, model_ids):
        return {"models": [_found(self.diseases, _uuid(one), 400) for one in model_ids.split(",")]}

    @route("POST fuzzy-risk/fc/forecast/")
    def _forecast(self, request):
        ids = json.loads(request.body).get("threat_model_ids") or self.threats
        return [{"common_name": _found(self.threats, _uuid(one), 404)["common_name"]} for one in ids]


class Weather(Watched):
    base = "api/v1/"

    def __init__(self):
        super().__init__()
        self.locations = {}

    @route("GET locations/locations/")
    def _locations(self, request):
        return list(self.locations.values())

    @route("POST locations/locations/")
    def _add(self, request):
        added = []
        for location in json.loads(request.body)["locations"]:
            if not any(known["lat"] == location["lat"] for known in self.locations.values()):
                location["id"] = "abcdef" + uuid.uuid4().hex[:18]
                self.locations[location["id"]] = location
                added += [location, location]
        return added

    @route("GET locations/locations/by-coordinates/")
    def _at(self, request):
        return _found({one["lat"]: one for one in self.locations.values()}, float(query(request, "lat")), 404)

    @route("DELETE locations/locations/{location_id}/")
    def _delete(self, request, location_id):
        return self.locations.pop(_found(self.locations, location_id.lower(), 404)["id"])

    @route("POST history/daily/")
    def _history(self, request):
        nearest = next(iter(self.locations.values()), json.loads(request.body))
        return {"location": {"lat": nearest["lat"], "lon": nearest["lon"]}, "data": [1.5]}


class Reporting(Watched):
    base = "api/v1/openagri-report/"

    @route("POST irrigation-report/", "POST standalone-observation-report/")
    def _make(self, request):
        return {"uuid": str(uuid.uuid4())}

    @route("GET standalone-observation-report/{report_id}/")
    def _report(self, request, report_id):
        return f"the report {report_id}"


STAND_INS = {"irrigation": Irrigation, "pdm": Pdm, "weather_data": Weather, "reporting": Reporting}


def lax(name):
    """A shipped policy as release 0.2 had it."""
    return (ROOT / "tests/released/policies-0.2.0" / f"{name}.toml").read_text()


class Behind:
    """One stand-in behind a running gateway. `await behind.as_(user)` is a client whose paths begin at its base."""

    def __init__(self, running, name, service, url):
        self.running, self.name, self.service, self.url = running, name, service, url

    @classmethod
    async def start(cls, running, name, cleanup):
        service = STAND_INS[name]()
        service.gateway = running.gateway
        behind = cls(running, name, service, http.serve(service, cleanup, max_body_size=2**28))
        await running.register(behind.url, name, service.endpoints())
        return behind

    async def as_(self, *names, at=None):
        clients = [
            await (at or self.running).client(one, f"/api/proxy/{self.name}/{self.service.base}") for one in names
        ]
        await self.running.gateway.state.catch_up()
        return clients if len(clients) > 1 else clients[0]
