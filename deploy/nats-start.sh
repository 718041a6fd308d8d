#!/bin/sh
# NATS parses a variable as it does its settings, so 12345678 would be a number and abc,def a
# mistake. With every byte escaped between quotes, any password is text.
NATS_PASSWORD=\"$(printf %s "$NATS_PASSWORD" | od -An -v -tx1 | tr -d ' \n' | sed 's/../\\x&/g')\"
exec nats-server "$@"
