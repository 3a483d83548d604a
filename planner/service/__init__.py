"""Implements the long-running service, which plans by itself and publishes over MQTT.

Begin at `lifecycle`, which runs the loop, and at `coordinator`, which takes one turn of it. A turn reads the
`intake` and the `commands`, lets the planning cycle decide, gives any search to the `worker`, keeps what
has changed in the `archive` and its `store`, and then publishes through `mqtt`. It leaves a `snapshot`, from
which `http` serves the `metrics` and the status page.
"""
