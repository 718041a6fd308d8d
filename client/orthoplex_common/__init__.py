"""What the engine and the client share: results, exceptions, and the opening of backup files.

It needs only numpy, and lies beside the client so that the client's own wheel can include it.
Programs import these names from `orthoplex_index` or `orthoplex_client`.
"""
