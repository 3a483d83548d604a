"""Runs the demo's MQTT 3.1.1 broker inside the process."""

import asyncio
import logging
import socket
import threading

from planner.model.errors import InputError

HOST = "127.0.0.1"
START_SECONDS = 60


def start_broker() -> int:
    """Listen on a free loopback port until the process ends, and return that port."""
    try:
        from amqtt.broker import Broker
    except ImportError:
        raise InputError(
            "The demo needs its embedded broker, which is an extra. Install pump-planner again with [demo] "
            "after its name or path, such as: pip install '.[demo]'"
        ) from None

    async def listen() -> object:
        """Start a broker that takes anonymous clients on the port, and return it."""
        anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        # Without `bind` it would listen on every interface.
        broker = Broker(
            {"listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}}, "plugins": anonymous}
        )
        await broker.start()
        return broker

    for library in ("amqtt", "transitions", "asyncio"):  # they report each refused MQTT 5 greeting at length
        logging.getLogger(library).setLevel(logging.CRITICAL)
    port, loop = _free_port(), asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="broker", daemon=True).start()
    asyncio.run_coroutine_threadsafe(listen(), loop).result(START_SECONDS)
    return port


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return int(probe.getsockname()[1])
