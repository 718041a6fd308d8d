"""The Orthoplex server and command line. Its public surface is HTTP and the `orthoplex` command."""
