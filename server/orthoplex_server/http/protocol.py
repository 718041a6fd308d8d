"""uvicorn's HTTP/1.1 protocol, made to serve a request that offers an upgrade like any other."""

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol


class NoUpgradeProtocol(HttpToolsProtocol):
    """httptools ends a request with `Upgrade` at its headers, and uvicorn then drops its body.

    Such a request is held back here, and parsed again without that header.
    """

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError:
            self.logger.warning(message := "Invalid HTTP request received.")
            self.send_400_response(message)

    def _parse(self, data: bytes) -> bytes:
        """What is left to parse."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            headers = [b"%s: %s\r\n" % each for each in self.headers if each[0] != b"upgrade"]
            if len(headers) == len(self.headers):
                raise httptools.HttpParserError("CONNECT asks for a tunnel") from None
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            # After `Connection: close` the old parser would read no more.
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's
            start = b"%s %s HTTP/%s\r\n" % (method, self.url, version)
            return b"".join([start, *headers, b"\r\n", data[upgrade.args[0] :]])
        return b""

    def on_headers_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_headers_complete()

    def on_message_complete(self) -> None:
        if not self.parser.should_upgrade():
            super().on_message_complete()
