"""The HTTP layer: routes, authentication, and the reading of request bodies and uploads."""
