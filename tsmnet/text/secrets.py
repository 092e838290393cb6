"""Keeps the credentials in URLs out of all that is printed or stored."""

import os
import re
from urllib.parse import unquote

URL = re.compile(r"(?P<scheme>\b[A-Za-z][\w+.-]*://)(?P<rest>\S+)")
QUERY_VALUE = re.compile(r"(?<=[?&;#])([\w.-]+=)[^&;)\s]*?(?=[&;)]|[:,.'\"]*$)")
VARIABLES = ("MLFLOW_", "RAY_", "AWS_ENDPOINT_URL")  # by their beginnings; these may hold URLs
SHORTEST_PIECE = 4  # of a password, that is looked for by itself


def without_secrets(text: str) -> str:
    """Without any URL's user information, and with its query's values as stars."""
    secrets = _user_information()
    for secret in secrets:  # which may have spaces, and so would not be found in a URL
        text = text.replace(f"://{secret}@", "://")
    text = URL.sub(_cleaned, text) if "://" in text else text
    # A library that misreads a URL may quote a piece of its password as the port or the host.
    for secret in secrets:
        password = secret.partition(":")[2]
        for piece in re.split(r"[/@:?#\s]", f"{password} {unquote(password)}"):
            if len(piece) >= SHORTEST_PIECE:
                text = re.sub(rf"(?<=['\"@]){re.escape(piece)}(?=['\"@/:])", "***", text)
    return text


def _cleaned(url: re.Match[str]) -> str:
    scheme, rest = url["scheme"], url["rest"]
    authority = rest.partition("/")[0]
    # A secret may have slashes. But a key in a bucket, or a file's name, may have an @.
    is_path = not authority or (scheme == "s3://" and not re.search("[:@]", authority))
    query = re.search(r"\?[\w.-]+=", rest)
    at = -1 if is_path else rest.rfind("@", 0, query.start() if query else None)
    if at < 0 and not is_path and re.fullmatch(r"[^:]*:(?!\d+$).*", authority):
        at = rest.rfind("@")  # what looked like a query is part of the password
    rest = rest[at + 1 :]
    start = re.search("[?#]" if is_path else "[?;#]", rest)
    split = start.start() if start else len(rest)
    return scheme + rest[:split] + QUERY_VALUE.sub(r"\1***", rest[split:])


def _user_information() -> list[str]:
    names = (name for name in os.environ if name.startswith(VARIABLES))
    found = (re.match(r"[\w+.-]+://([^/]*:.*)@", os.environ[name]) for name in names)
    return [match[1] for match in found if match]
