"""The Sopron example with measured levels, as a service that always holds both of its plans."""

from datetime import UTC, datetime

import yaml

from tests.servers import ROOT, free_port, http_get

LEVELS_M3 = {"R0": 1200, "R1": 1100, "R2": 1300}


def write_live_site(folder, broker, **mqtt):
    """Return the site file and its HTTP port. The zone is one in which it is now past noon."""
    site = yaml.safe_load((ROOT / "config/sopron.yaml").read_text())
    for source in site["inputs"].values():
        (folder / source["csv"]).write_bytes((ROOT / "config" / source["csv"]).read_bytes())
    for reservoir in site["reservoirs"].values():  # so that every minute of the hour has a plan within limits
        del reservoir["end_min_m3"], reservoir["end_max_m3"]
    site["inputs"]["levels"] = {"mqtt": "scada/{name}/level", "unit": "m3"}
    site["timezone"] = f"Etc/GMT{datetime.now(UTC).hour - 12:+d}"
    site["schedule"] = {"plan_at": "06:00"}
    site["mqtt"] = {"host": broker.host, "port": broker.port, "username": "planner"} | mqtt
    site["metrics"] = {"port": free_port()}
    (folder / "site.yaml").write_text(yaml.safe_dump(site))
    return folder / "site.yaml", site["metrics"]["port"]


def send_levels(broker):
    for name, volume_m3 in LEVELS_M3.items():
        reading = {"value": volume_m3, "timestamp": datetime.now(UTC).isoformat()}
        assert broker.publish(f"scada/{name}/level", reading, retain=True, user="scada")


def wait_for_plans(service, port):
    paths = ("/plan/current", "/plan/next", "/readyz")
    service.wait_until(lambda: all(http_get(port, path)[0] == 200 for path in paths), "both plans", 300)
