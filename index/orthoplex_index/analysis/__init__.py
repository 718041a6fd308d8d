"""Uses of projections and quantizers other than search: clustering and least squares."""
