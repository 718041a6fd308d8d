"""Named arrays of any size in LMDB: the hash's parameters, tables, sketches and columns."""

from collections.abc import Collection

import numpy as np

from orthoplex_index.storage.store import Store, Transaction, damaged, row_key

COLUMN_PREFIX = "columns/"  # of the arrays of metadata columns; all others are the index's
_PIECE_BYTES = (256 << 10) - 24  # with LMDB's header and the checksum, whole pages
_PIECES_A_COMMIT = 64  # users' writes wait for the commit in progress, so it is kept short


def _key(name: str, piece: int) -> bytes:
    return name.encode() + b"\0" + row_key(piece)


def put_arrays(store: Store, arrays: dict[str, np.ndarray]) -> None:
    """Store arrays in several commits. They mean nothing until a record names them."""
    pieces = []
    for name, array in arrays.items():
        raw = array.reshape(-1).view(np.uint8)
        for number, start in enumerate(range(0, len(raw), _PIECE_BYTES)):
            pieces.append((_key(name, number), raw[start : start + _PIECE_BYTES]))
    for start in range(0, len(pieces), _PIECES_A_COMMIT):
        with store.writing() as transaction:
            for key, piece in pieces[start : start + _PIECES_A_COMMIT]:
                transaction.put("arrays", key, piece.data)


def read_array(transaction: Transaction, name: str, out: np.ndarray) -> np.ndarray:
    """Fill `out`, which has the size of the stored array."""
    raw = out.reshape(-1).view(np.uint8)
    for number, start in enumerate(range(0, len(raw), _PIECE_BYTES)):
        target = raw[start : start + _PIECE_BYTES]
        piece = transaction.get("arrays", _key(name, number))
        if piece is None or len(piece) != len(target):
            raise damaged(f"the array {name} is missing or misshapen")
        target[:] = np.frombuffer(piece, np.uint8)
    return out


def drop_other_arrays(
    transaction: Transaction, kept: Collection[str], of_columns: bool = False
) -> None:
    names = {name.encode() for name in kept}
    for key in transaction.keys("arrays"):
        is_ours = key.startswith(COLUMN_PREFIX.encode()) == of_columns
        if is_ours and key.partition(b"\0")[0] not in names:
            transaction.delete("arrays", key)
