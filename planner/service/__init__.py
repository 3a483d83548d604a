"""The long-running service: life cycle, MQTT, metrics and store."""
