"""Access control: API keys or, on a server without any, checks of Host and Origin.

Those checks keep another site's pages from using a visitor's browser to reach the server.
"""

import hashlib
import hmac
import ipaddress
from enum import IntEnum
from functools import lru_cache
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import Headers

from orthoplex_index import InvalidRequestError
from orthoplex_index.errors import shown
from orthoplex_server.api.errors import HttpError
from orthoplex_server.options import AccessOptions


class Permission(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


def _comma_separated(text: str) -> list[str]:
    return [each.strip().rstrip("/") for each in text.lower().split(",") if each.strip()]


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _digest(key: str) -> bytes:
    return hashlib.sha256(key.encode("latin-1")).digest()  # equal lengths give nothing away


def _key(name: str, given: str | None, file: Path | None) -> bytes | None:
    if file is not None:
        if given is not None:
            raise InvalidRequestError(f"give --{name} or --{name}-file, not both")
        try:
            given = file.read_text("utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            reason = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise InvalidRequestError(f"cannot read --{name}-file {file}: {reason}") from None
    if given is not None and not (
        given and given.isascii() and given.isprintable() and given == given.strip()
    ):
        raise InvalidRequestError(f"--{name} must be one line of printable ASCII, and not empty")
    return None if given is None else _digest(given)


class AccessControl:
    def __init__(self, options: AccessOptions, host: str) -> None:
        keys = {
            Permission.READ: _key("read-key", options.read_key, options.read_key_file),
            Permission.WRITE: _key("api-key", options.api_key, options.api_key_file),
        }
        self._keys = {permission: key for permission, key in keys.items() if key is not None}
        if len(set(self._keys.values())) < len(self._keys):
            raise InvalidRequestError("--read-key and --api-key must differ")
        if not self._keys and not is_loopback(host) and not options.allow_anonymous:
            raise InvalidRequestError(
                f"anyone who can reach {host} could read and delete everything: "
                "give --api-key, or --allow-anonymous if that is what you want"
            )
        self.cors_origins = _comma_separated(options.cors_origins)
        self._hosts = {"localhost", host.lower(), *_comma_separated(options.allowed_hosts)}
        self._allows_local_names = options.allow_anonymous
        self._knows_host = lru_cache(64)(self._is_allowed_host)

    def check(self, headers: Headers, needed: Permission, has_json: bool) -> None:
        if needed is Permission.NONE:
            return
        if self._keys:
            self._check_key(headers.get("authorization", ""), needed)
        else:
            self._check_same_origin(headers, has_json)

    def _check_key(self, authorization: str, needed: Permission) -> None:
        scheme, _, key = authorization.partition(" ")
        offered = _digest(key.strip())
        held = max(
            permission * hmac.compare_digest(offered, each)
            for permission, each in self._keys.items()
        )
        if scheme.lower() != "bearer" or not held:
            raise HttpError(
                401, "unauthenticated", "send a valid key as `Authorization: Bearer <key>`"
            )
        if held < needed:
            raise HttpError(403, "forbidden", "this key can only read")

    def _is_allowed_host(self, host: str) -> bool:
        """A page can reach us under its own site's name by rebinding that name to our address."""
        if host.rpartition(":")[0] in self._hosts or "*" in self._hosts:
            return True
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if name in self._hosts or (self._allows_local_names and "." not in name):
                return True
            return bool(ipaddress.ip_address(name))
        except ValueError:
            return False

    def _check_same_origin(self, headers: Headers, has_json: bool) -> None:
        host, origin = headers.get("host", "localhost").lower(), headers.get("origin", "").lower()
        if not self._knows_host(host):
            raise HttpError(
                403, "foreign_host", f"the Host {shown(host)} is not in --allowed-hosts"
            )
        is_allowed = origin in self.cors_origins or "*" in self.cors_origins
        if origin and origin.partition("://")[2] != host and not is_allowed:
            raise HttpError(
                403, "foreign_origin", f"the origin {shown(origin)} is not in --cors-origins"
            )
        # Any page may post a form or plain text anywhere, but JSON only where CORS lets it.
        kind = headers.get("content-type", "").partition(";")[0].strip().lower()
        has_body = headers.get("content-length", "0") != "0" or "transfer-encoding" in headers
        if (
            (kind or has_body)
            and has_json
            and not (kind == "application/json" or kind.endswith("+json"))
        ):
            raise HttpError(415, "unsupported_media_type", "send `Content-Type: application/json`")
