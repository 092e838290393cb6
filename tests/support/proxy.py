"""Stands between a job and the S3 server, to slow it, hold it or fail it."""

import http.client
import itertools
import re
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3


class FaultyS3(ThreadingHTTPServer):
    def __init__(self, upstream):
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream, self.url = (
            upstream.removeprefix("http://"),
            f"http://127.0.0.1:{self.server_port}",
        )
        self.mode, self.delay, self.faults, self.requests = "up", 0.0, 0, itertools.count()
        self.refusal = lambda method, path: None  # or a status and a code
        self.conditions = None  # or "ignores" or "rejects", as some servers do
        self.wants_signature = False
        self.expired_key = None
        self.undeletable = []  # codes, each of which one batch delete gives for its first key
        self.writable = threading.Event()
        self.writable.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def handle_error(self, *_):
        """Clients are killed in mid-request on purpose."""


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def forward(self):
        proxy, size = self.server, int(self.headers.get("Content-Length", 0))
        body, self.close_connection = self.rfile.read(size), True
        if len(body) < size:
            return None
        if self.command == "PUT" and "lease" not in self.path:
            proxy.writable.wait()
            time.sleep(proxy.delay)
        if proxy.mode == "down" or (proxy.mode == "errors" and next(proxy.requests) % 3 == 0):
            proxy.faults += 1
            return None if proxy.mode == "down" else self.refuse(503, "SlowDown")
        if proxy.mode == "forbidden":
            return self.refuse(403, "InvalidAccessKeyId")
        if proxy.wants_signature and "Authorization" not in self.headers:
            return self.refuse(403, "AccessDenied")
        if proxy.expired_key and proxy.expired_key in self.headers.get("Authorization", ""):
            proxy.faults += 1
            return self.refuse(400, "ExpiredToken")
        if proxy.undeletable and "?delete" in self.path:
            return self.delete_all_but_one(body)
        if refusal := proxy.refusal(self.command, self.path):
            proxy.faults += 1
            return self.refuse(*refusal)
        if proxy.conditions == "rejects" and "If-None-Match" in self.headers:
            return self.refuse(501, "NotImplemented")
        upstream = http.client.HTTPConnection(proxy.upstream)
        headers = {key: value for key, value in self.headers.items() if key != "Expect"}
        upstream.request(self.command, self.path, body, headers)
        response = upstream.getresponse()
        if proxy.conditions == "ignores" and response.status == 412:
            return self.answer(200, [("Content-Length", 0), ("ETag", '"0"')], b"")
        return self.answer(response.status, response.getheaders(), response.read())

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = forward

    def delete_all_but_one(self, request):
        bucket = self.path.partition("?")[0].strip("/")
        kept, *others = re.findall(r"<Key>(.*?)</Key>", request.decode())
        direct = boto3.client("s3", endpoint_url=f"http://{self.server.upstream}")
        for key in others:
            direct.delete_object(Bucket=bucket, Key=key)
        error = f"<Key>{kept}</Key><Code>{self.server.undeletable.pop(0)}</Code>"
        body = f"<DeleteResult><Error>{error}</Error></DeleteResult>".encode()
        self.answer(200, [("Content-Length", len(body))], body)

    def refuse(self, status, code):
        body = f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()
        self.answer(status, [("Content-Length", len(body))], body * (self.command != "HEAD"))

    def answer(self, status, headers, body):
        with suppress(OSError):
            self.send_response_only(status)
            for key, value in (dict(headers) | {"Connection": "close"}).items():
                self.send_header(key, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, *_):
        pass
