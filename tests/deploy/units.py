"""What systemd does for the unit, done by hand under a scratch root."""

import re
import socket
from pathlib import Path
from typing import NamedTuple

from tests.live_site import send_levels, wait_for_plans, write_live_site
from tests.servers import PASSWORDS, ROOT, http_get, run

UNIT = ROOT / "systemd/pump-planner@.service"


class Instance(NamedTuple):
    command: list
    reload: list
    env: dict
    port: int
    own_folders: list[Path]


def lay_out_instance(root, broker):
    """Make the folders, the credential and the environment of pump-planner@sopron."""
    text = UNIT.read_text().replace("%i", "sopron").replace("%C", f"{root}/var/cache")
    unit = dict(re.findall(r"^(\w+)=(.*)$", re.sub(r"/(opt|etc)/", rf"{root}/\1/", text), re.MULTILINE))
    command = unit["ExecStart"].split()
    site, state = Path(command[-1]).parent, root / "var/lib" / unit["StateDirectory"]
    cache, credentials = root / "var/cache" / unit["CacheDirectory"], root / "run/credentials"
    for folder in (site, state, cache, credentials):
        folder.mkdir(parents=True, exist_ok=True)
    (credentials / unit["LoadCredential"].split(":")[0]).write_text(PASSWORDS["planner"] + "\n")
    env = dict([unit["Environment"].split("=")]) | {
        "STATE_DIRECTORY": str(state),
        "CREDENTIALS_DIRECTORY": str(credentials),
        "NOTIFY_SOCKET": str(root / "run/notify"),
        "WATCHDOG_USEC": str(int(unit["WatchdogSec"]) * 10**6),
        "HOME": str(root / "no-home"),
    }
    return Instance(
        command, unit["ExecReload"].split(), env, write_live_site(site, broker)[1], [state, cache]
    )


def check_life_cycle(instance, broker, start_process, **options):
    """Start, plan, reload and stop, hearing of each as systemd would."""
    send_levels(broker)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(instance.env["NOTIFY_SOCKET"])
        Path(instance.env["NOTIFY_SOCKET"]).chmod(0o666)
        service = start_process(*instance.command, env=instance.env, cwd="/", **options)
        _hear(manager, "READY=1", service)
        assert http_get(instance.port, "/metrics")[0] == 200
        _hear(manager, "WATCHDOG=1", service)
        wait_for_plans(service, instance.port)
        topic = "pump-planner/sopron/plan/next"
        assert broker.subscribe(topic, user="controller").wait_for(topic).json()["status"] == "optimal"

        assert run(*(word.replace("$MAINPID", str(service.pid)) for word in instance.reload)).returncode == 0
        for news in ("RELOADING=1", "READY=1", "WATCHDOG=1"):
            _hear(manager, news, service)
        service.popen.terminate()
        _hear(manager, "STOPPING=1", service)
        assert service.wait() == 0, service.output
    assert "Traceback" not in service.output


def _hear(manager, news, service):
    manager.settimeout(0.1)

    def heard():
        try:
            while news not in manager.recv(4096).decode().splitlines():
                pass
        except TimeoutError:
            return False
        return True

    service.wait_until(heard, news)
