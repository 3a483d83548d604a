"""Which MQTT version to try next."""

from enum import Enum, auto

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTProtocolVersion

ANSWER_SECONDS = 10
TRIAL_ANSWER_SECONDS = 2


class _Stage(Enum):
    TRY_5 = auto()
    PROBE = auto()  # 3.1.1, only to learn whether the broker is alive
    TRY_5_AGAIN = auto()
    ONLY_5 = auto()
    ONLY_311 = auto()


class VersionChoice:
    """An old broker refuses MQTT 5, hangs up or says nothing. One that restarts or hangs does the last two.

    So silence counts only if 3.1.1 is answered in between: a slip would hide denied publishes for good.
    """

    def __init__(self, protocol: str) -> None:
        self._stage = {"auto": _Stage.TRY_5, "5": _Stage.ONLY_5, "3.1.1": _Stage.ONLY_311}[protocol]

    @property
    def version(self) -> MQTTProtocolVersion:
        return mqtt.MQTTv311 if self._stage in (_Stage.PROBE, _Stage.ONLY_311) else mqtt.MQTTv5

    @property
    def answer_seconds(self) -> float:
        return TRIAL_ANSWER_SECONDS if self._stage in (_Stage.TRY_5, _Stage.TRY_5_AGAIN) else ANSWER_SECONDS

    def accepted(self) -> bool:
        """Whether to keep the connection."""
        probed = self._stage is _Stage.PROBE
        if probed or self._stage is _Stage.TRY_5_AGAIN:
            self._stage = _Stage.TRY_5_AGAIN if probed else _Stage.TRY_5
        return not probed

    def failed(self, *, silent: bool, unsupported: bool) -> bool:
        """Whether another version is to be tried at once."""
        if self._stage in (_Stage.ONLY_5, _Stage.ONLY_311):
            return False
        if self._stage is _Stage.PROBE or not (silent or unsupported):
            self._stage = _Stage.TRY_5
            return False
        self._stage = _Stage.ONLY_311 if unsupported or self._stage is _Stage.TRY_5_AGAIN else _Stage.PROBE
        return True
