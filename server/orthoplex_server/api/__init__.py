"""The API apart from its transport: requests, replies, errors, limits and the backend protocol."""
