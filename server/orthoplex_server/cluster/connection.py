"""A NATS client that reconnects after any error, until it is closed."""

import logging

from nats import errors
from nats.aio.client import DEFAULT_FLUSH_TIMEOUT, Client

logger = logging.getLogger("orthoplex")


def cause(error: BaseException) -> str:
    if isinstance(error, errors.OutboundBufferLimitError):  # we buffer nothing while cut off
        return "there is no connection to NATS"
    return str(error) or type(error).__name__


class Connection(Client):
    """nats-py has no option for any of this, so its own steps are overridden."""

    async def flush(self, timeout: int = DEFAULT_FLUSH_TIMEOUT) -> None:
        """nats-py sends its PING ahead of what it has buffered, so only a second one follows it."""
        for _ in range(2):
            await super().flush(timeout)

    async def _process_err(self, err_msg: str) -> None:
        """nats-py would close for good on most of the server's `-ERR` messages."""
        error = errors.Error(err_msg)
        await self._error_cb(error)
        if "permissions violation" not in err_msg.lower():  # NATS keeps such a connection open
            await self._process_op_err(error)

    async def _process_connect_init(self) -> None:
        try:
            await super()._process_connect_init()
        except RuntimeError as error:  # how uvloop refuses a write after the server has hung up
            raise errors.Error(str(error)) from error

    async def _attempt_reconnect(self) -> None:
        """Nothing awaits this task, so an error that ended it would go unseen."""
        while not self.is_closed:
            try:
                return await super()._attempt_reconnect()
            except Exception:
                logger.exception("reconnecting to NATS failed")
                self._status = self.RECONNECTING
        return None
