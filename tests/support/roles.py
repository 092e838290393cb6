"""Stands in, on loopback, for the service that gives a machine or a container its credentials."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from infra.services import LOCAL_S3_CREDENTIALS

CREDENTIALS = {
    "AccessKeyId": LOCAL_S3_CREDENTIALS["AWS_ACCESS_KEY_ID"],
    "SecretAccessKey": LOCAL_S3_CREDENTIALS["AWS_SECRET_ACCESS_KEY"],
    "Token": "",
    "Expiration": "2999-01-01T00:00:00Z",
}


class FlakyRole(ThreadingHTTPServer):
    def __init__(self, failures):
        super().__init__(("127.0.0.1", 0), Handler)
        self.failures = failures
        self.looks = 0
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def variables(self, kind):
        url = f"http://127.0.0.1:{self.server_port}/"
        if kind == "container":
            return {"AWS_CONTAINER_CREDENTIALS_FULL_URI": f"{url}role"}
        return {"AWS_EC2_METADATA_SERVICE_ENDPOINT": url, "AWS_EC2_METADATA_DISABLED": "false"}


class Handler(BaseHTTPRequestHandler):
    def do_PUT(self):
        self.answer(200, "token")

    def do_GET(self):
        if self.path.endswith("/security-credentials/"):
            return self.answer(200, "role")
        if not self.path.endswith("/role"):
            return self.answer(404, "")
        self.server.looks += 1
        if self.server.looks <= self.server.failures:
            return self.answer(429, "")
        return self.answer(200, json.dumps(CREDENTIALS))

    def answer(self, status, text):
        self.send_response_only(status)
        self.send_header("Content-Length", len(text))
        self.end_headers()
        self.wfile.write(text.encode())
