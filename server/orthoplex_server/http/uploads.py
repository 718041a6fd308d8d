"""Temporary files for uploads, so that no worker thread waits for a slow sender."""

import asyncio
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import BinaryIO, cast

from orthoplex_index.storage.folder import noticing_full_disk


@asynccontextmanager
async def buffered_to_disk(
    pieces: AsyncIterator[bytes], folder: Path | None
) -> AsyncIterator[BinaryIO]:
    with noticing_full_disk(), tempfile.TemporaryFile(dir=folder) as file:
        async for piece in pieces:
            await asyncio.to_thread(file.write, piece)
        file.seek(0)
        yield cast(BinaryIO, file)
