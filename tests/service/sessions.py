"""A broker session without a service around it."""

from planner.service.metrics import Counters
from planner.service.mqtt.queues import Outbox
from planner.service.mqtt.session import BrokerSession
from tests.servers import wait_until
from tests.service.rig import TOPICS

OWN = tuple((f"{TOPICS}/{topic}", 0) for topic in ("status", "plan/current", "plan/next", "setpoint/+"))


class Client:
    """A broker session with an outbox and counters of its own, already started."""

    def __init__(self, endpoint, receive=None):
        self.outbox, self.counters, self.messages = Outbox(), Counters("sopron"), []
        self.session = BrokerSession(endpoint, self.outbox, receive or self.messages.append, self.counters)
        self.session.start()

    def errors(self, reason):
        labels = {"site": "sopron", "reason": reason}
        return self.counters.registry.get_sample_value("pump_planner_mqtt_publish_errors_total", labels)

    def deliver(self, topic, payload):
        self.outbox.retain(topic, payload)
        wait_until(lambda: topic not in self.outbox.unacknowledged(), what=self._state)

    def failure(self, topic, payload):
        """Why the broker does not take a payload."""
        self.outbox.retain(topic, payload)
        return wait_until(lambda: self.outbox.unacknowledged()[topic], what=self._state)

    def _state(self):
        return self.session.trouble or self.outbox.unacknowledged()
