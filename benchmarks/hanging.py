"""python hanging.py PORT: as much of Irrigation as `greed` needs. It never answers a write that says "hang"."""

import json
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

datasets, locations, numbers = [], [], count(1)


class Irrigation(BaseHTTPRequestHandler):
    def do_GET(self):
        self.answer(datasets if "dataset" in self.path else {"locations": locations})

    def do_POST(self):
        length = int(self.headers["Content-Length"])
        body = self.rfile.read(min(length, 100_000))
        if b"hang" in body:
            for start in range(len(body), length, 100_000):
                self.rfile.read(min(length - start, 100_000))
            threading.Event().wait()
        if "dataset" in self.path:
            datasets.append(json.loads(body)[0]["dataset_id"])
        else:
            latitude, longitude = map(float, json.loads(body)["coordinates"].strip("POINT ()").split())
            locations.append({"id": next(numbers), "latitude": latitude, "longitude": longitude})
        self.answer({"message": "Stored."})

    def answer(self, content):
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(content).encode())


ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Irrigation).serve_forever()
