"""The connection to the broker: what goes out, what comes in, and how it recovers."""
