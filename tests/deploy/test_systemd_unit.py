import os
import re
import sys
from pathlib import Path

from tests.deploy.units import UNIT, check_life_cycle, lay_out_instance
from tests.servers import program, run


def verify(folder, text):
    """The installed command is not on this machine, so this environment's own takes its place."""
    command = str(Path(sys.executable).with_name("pump-planner"))
    unit = folder / "pump-planner@sopron.service"
    unit.write_text(text.replace("/opt/pump-planner/current/bin/pump-planner", command))
    return run(program("systemd-analyze"), "verify", "--recursive-errors=no", unit)


def test_the_unit_verifies_and_a_misspelt_key_would_not(tmp_path):
    done = verify(tmp_path, UNIT.read_text())
    assert (done.returncode, done.stderr) == (0, "")
    assert verify(tmp_path, UNIT.read_text().replace("ProtectHome=", "ProtectHom=")).returncode != 0


def test_the_unit_scores_under_two_for_exposure():
    done = run(program("systemd-analyze"), "security", "--offline=true", UNIT)
    assert float(re.search(r"Overall exposure level.*: ([\d.]+)", done.stdout)[1]) < 2.0


def test_the_service_speaks_the_notify_protocol_under_the_units_settings(
    short_folder, make_broker, start_process
):
    broker = make_broker(acl=True)
    instance = lay_out_instance(short_folder, broker)
    # The checkout stands in for an installation, with the kernels that it has compiled already.
    instance.command[0] = Path(sys.executable).with_name("pump-planner")
    instance.env["NUMBA_CACHE_DIR"] = os.environ.get("NUMBA_CACHE_DIR", "")
    check_life_cycle(instance, broker, start_process)
    assert (short_folder / "var/lib/pump-planner/sopron/sopron.sqlite3").is_file()
