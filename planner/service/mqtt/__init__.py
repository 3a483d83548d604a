"""All that speaks MQTT. The `gateway` knows the topics, and the `session` keeps a `connection` up."""
