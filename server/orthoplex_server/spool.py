"""An upload goes to disk first, so that no thread waits for a slow sender."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import BinaryIO, cast

from orthoplex_index.storage.folder import noticing_full_disk


@asynccontextmanager
async def spooled(pieces: AsyncIterator[bytes], folder: Path | None) -> AsyncIterator[BinaryIO]:
    with noticing_full_disk(), tempfile.TemporaryFile(dir=folder) as spool:
        async for piece in pieces:
            await asyncio.to_thread(spool.write, piece)
        spool.seek(0)
        yield cast(BinaryIO, spool)
