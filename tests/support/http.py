"""Asking the servers that the tests start on loopback, past any proxy."""

import json
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

_DIRECT = build_opener(ProxyHandler({}))


def get(url, timeout=30):
    """The status and the body; status 0 if nothing answers."""
    try:
        with _DIRECT.open(url, timeout=timeout) as response:
            return response.status, response.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def get_json(url):
    status, body = get(url)
    assert status == 200, (url, status, body)
    return json.loads(body)
