"""Goes through docs/guides/install.md as root, inside the guest. Each step builds on the one before."""

import json
import os
import pwd
import shutil
import signal
import socket
import sys
import time
import traceback
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tests.guest.machine import (
    PASSWORD,
    UNIT,
    http_get,
    journal,
    metric,
    processes,
    published,
    retained,
    run,
    send_command,
    start_broker,
    unit,
    wait_until,
)

PASSED = "All checks passed."
HOME = Path("/opt/pump-planner")
SITE = Path("/etc/pump-planner/sopron/site.yaml")
STATE = Path("/var/lib/pump-planner/sopron")
CACHE = Path("/var/cache/pump-planner/sopron")
DROP_INS = Path(f"/etc/systemd/system/{UNIT}.service.d")
PAPERS_OPTIMUM = 5830
WHOLE_COMPILATION_SECONDS = 3600  # if the borrowed kernels do not fit


def the_installer_sets_up_a_new_machine():
    # Byte code for all the libraries would take most of the run. The installer's trial writes what is used.
    print(run("env", "PIP_COMPILE=0", "make", "install", "SITE=sopron"))
    run("pump-planner", "check", SITE)
    assert unit("ActiveState") == "inactive"


def the_unit_publishes_the_papers_optimum_by_highs_while_the_cache_is_empty():
    start_broker()
    for table in Path("config").glob("sopron-*.csv"):
        shutil.copy(table, SITE.parent)
    shutil.copy("config/sopron.yaml", SITE)
    log_in_to_the_broker()
    # The one change to the unit, so that kernels from outside fit.
    DROP_INS.mkdir()
    (DROP_INS / "guest.conf").write_text("[Service]\nEnvironment=NUMBA_CPU_NAME=generic\n")
    run("systemctl", "enable", "--now", UNIT)
    plan = published("next")
    assert (plan["status"], plan["cost"], plan["solver"]["name"]) == ("optimal", PAPERS_OPTIMUM, "milp")
    assert "process_resident_memory_bytes" in http_get("/metrics")
    assert "sopron" in http_get("/")
    print(unit("StatusText"))


def the_service_and_its_compiler_run_in_the_sandbox():
    service, compiler = int(unit("MainPID")), child_process()
    assert_sandboxed(service)
    assert_sandboxed(compiler)
    assert os.getpriority(os.PRIO_PROCESS, compiler) > os.getpriority(os.PRIO_PROCESS, service)
    assert int(Path(f"/proc/{compiler}/oom_score_adj").read_text()) > 0


def a_restart_and_a_stop_are_clean_while_it_compiles():
    plan = published("next")
    run("systemctl", "restart", UNIT)
    assert published("next") == plan
    child_process()
    stop_cleanly()
    assert not journal("--priority=warning")


def the_compiler_finishes_and_the_dp_takes_over():
    """A whole compilation is slow under emulation, so all kernels but the smallest come from outside."""
    shutil.copytree("/mnt/cache", CACHE, dirs_exist_ok=True)
    (smallest := min(CACHE.rglob("*.nbc"), key=lambda kernel: kernel.stat().st_size)).unlink()
    run("chown", "-R", "pump-planner:", CACHE)
    run("systemctl", "start", UNIT)
    compiler = child_process()
    wait_until(lambda: not Path(f"/proc/{compiler}").exists(), "the compiler", WHOLE_COMPILATION_SECONDS)
    print(f"{smallest.name} {'was compiled here' if smallest.exists() else 'was not needed'}")

    def replanned_by_the_dp():
        revision = published("current")["revision"]
        send_command(action="replan")
        return published("current", revision)["solver"]["name"].startswith("dp")

    wait_until(replanned_by_the_dp, "a plan by the DP")
    assert not journal("--priority=warning")


def a_reload_applies_a_good_site_file_and_refuses_a_bad_one():
    service, revision = unit("MainPID"), published("next")["revision"]
    edit_site("R0: {min_m3: 100,", "R0: {min_m3: many,")
    run("systemctl", "reload", UNIT)
    wait_until(lambda: metric("reloads_total", "failed") == 1, "the refusal")
    assert "min_m3" in journal("--priority=err")
    edit_site("min_m3: many", "min_m3: 1000")
    run("systemctl", "reload", UNIT)
    assert min(step["reservoirs"]["R0"]["volume_m3"] for step in published("next", revision)["steps"]) >= 1000
    assert (unit("MainPID"), unit("ActiveState")) == (service, "active")


def the_watchdog_restarts_a_frozen_service_and_its_plan_returns():
    plan = published("next")
    assert unit("NRestarts") == "0"
    os.kill(int(unit("MainPID")), signal.SIGSTOP)
    wait_until(lambda: (unit("NRestarts"), unit("ActiveState")) == ("1", "active"), "the restart")
    assert "Watchdog timeout" in journal()
    assert published("next") == plan


def a_large_file_is_read_by_a_child_in_the_sandbox():
    tariff, first = SITE.with_name("sopron-tariff.csv"), datetime(2030, 1, 1, tzinfo=UTC)
    rows = (f"{(first + n * timedelta(minutes=15)).isoformat()},0.25\n" for n in range(80_000))
    tariff.write_text("time,price\n" + "".join(rows))
    wait_until(lambda: {step["price"] for step in published("next")["steps"]} == {0.25}, "the new prices")
    assert_sandboxed(child_process())
    stop_cleanly()
    shutil.copy("config/sopron-tariff.csv", tariff)
    run("systemctl", "start", UNIT)
    published("next")


def going_back_runs_the_released_version():
    """Its environment was built outside, by its own installer."""
    revision = published("next")["revision"]
    edit_site("\nschedule:", "\nsolver: {name: milp}\nschedule:")  # else it would wait for its compiler
    (release,) = Path("/srv/released-environments").iterdir()
    release = release.rename(HOME / "releases" / release.name)
    run("make", "--directory=/srv/released", "install")
    assert running_release() == release
    assert published("next")["revision"] >= revision


def an_upgrade_keeps_what_the_released_version_stored():
    stop_cleanly()
    shutil.rmtree(STATE)
    run("systemctl", "start", UNIT)
    revision = published("next")["revision"]
    send_command(action="outage", element="P1", until="2030-01-16T01:00", **{"from": "2030-01-16T00:00"})
    plan = published("next", revision)
    released, before = running_release(), history()

    run("make", "install")
    assert running_release() == (HOME / "current").resolve() != released == (HOME / "previous").resolve()
    assert history()[-len(before) :] == before
    upgraded = published("next")
    assert upgraded["revision"] >= plan["revision"]
    assert metric("outages") == 1
    assert upgraded["steps"][0]["pumps"]["P1"]["state"] == 0


def the_upgraded_service_stops_cleanly():
    stop_cleanly()
    assert "Traceback" not in journal()


def a_site_with_a_model_is_compiled_by_the_installer_and_planned_in_the_sandbox():
    """It takes the first site's place and name, so that the broker's accounts serve it too."""
    run("systemctl", "stop", UNIT)
    for folder in (SITE.parent, STATE, CACHE, DROP_INS):
        shutil.rmtree(folder)
    print(run("make", "install", "SITE=sopron", "MODEL=config/hillford.inp"))
    assert (kernels := set(CACHE.rglob("*.nbc")))
    edit_site("\nsite: hillford", "\nsite: sopron")
    log_in_to_the_broker()
    run("systemctl", "start", UNIT)
    plan = published("next")
    assert plan["status"] in ("optimal", "feasible")
    assert plan["steps"][0]["reservoirs"]["Tower"]["level_m"] > 0
    assert set(CACHE.rglob("*.nbc")) == kernels, "the service compiled its search again"
    assert len(processes()) >= 3  # with the engine's and the search's
    for pid in processes():
        assert_sandboxed(pid)


def the_service_outlives_its_engine_and_its_search():
    service, revision = int(unit("MainPID")), published("next")["revision"]
    for pid in processes() - {service}:
        os.kill(pid, signal.SIGKILL)
    send_command(action="replan")
    assert published("current", revision)["steps"]
    wait_until(lambda: metric("engine_healthy") == 1, "the engine")
    assert int(unit("MainPID")) == service
    stop_cleanly()
    assert "Traceback" not in journal()


STEPS = (
    the_installer_sets_up_a_new_machine,
    the_unit_publishes_the_papers_optimum_by_highs_while_the_cache_is_empty,
    the_service_and_its_compiler_run_in_the_sandbox,
    a_restart_and_a_stop_are_clean_while_it_compiles,
    the_compiler_finishes_and_the_dp_takes_over,
    a_reload_applies_a_good_site_file_and_refuses_a_bad_one,
    the_watchdog_restarts_a_frozen_service_and_its_plan_returns,
    a_large_file_is_read_by_a_child_in_the_sandbox,
    going_back_runs_the_released_version,
    an_upgrade_keeps_what_the_released_version_stored,
    the_upgraded_service_stops_cleanly,
    a_site_with_a_model_is_compiled_by_the_installer_and_planned_in_the_sandbox,
    the_service_outlives_its_engine_and_its_search,
)


def edit_site(old, new):
    text = SITE.read_text()
    assert old in text
    SITE.write_text(text.replace(old, new))


def log_in_to_the_broker():
    edit_site("port: 1883", "port: 1883, username: planner, commands: true")
    SITE.with_name("mqtt-password").write_text(PASSWORD + "\n")


def child_process():
    """Wait for the service's one child, and return its id."""
    (child,) = wait_until(lambda: processes() - {int(unit("MainPID"))}, "the child process")
    return child


def assert_sandboxed(pid):
    status = dict(line.split(":\t") for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    assert int(status["Uid"].split()[0]) == pwd.getpwnam("pump-planner").pw_uid
    assert (status["Seccomp"], status["NoNewPrivs"], int(status["CapEff"], 16)) == ("2", "1", 0)


def running_release():
    """Return the installation whose libraries the service has loaded."""
    mapped = Path(f"/proc/{unit('MainPID')}/maps").read_text()
    (release,) = (release for release in (HOME / "releases").iterdir() if str(release) in mapped)
    return release


def history():
    """Return the stored revisions, newest first, as the service's user reads them."""
    listing = ("pump-planner", "history", "list", SITE, "--state-dir", STATE, "--json")
    return json.loads(run("runuser", "-u", "pump-planner", "--", *listing))


def stop_cleanly():
    before = processes()
    run("systemctl", "stop", UNIT)
    assert (unit("Result"), unit("ExecMainStatus"), retained("status")) == ("success", "0", "offline")
    assert not [pid for pid in before if Path(f"/proc/{pid}").exists()]


def main():
    """Run every step, also after one has failed, and then show the service's journal."""
    assert socket.if_nameindex() == [(1, "lo")] and Path("/srv/released").is_dir(), "only for the guest"
    print(run("systemctl", "--version").splitlines()[0], "with Python", sys.version.split()[0])
    verdicts = []
    for step in STEPS:
        began = time.monotonic()
        try:
            step()
            verdicts.append("ok")
        except Exception:  # noqa: BLE001 - shown, and the run fails
            traceback.print_exc()
            verdicts.append("FAILED")
        print(f"{verdicts[-1]}: {step.__name__.replace('_', ' ')} ({time.monotonic() - began:.0f} s)")
    print(journal())
    print(PASSED if set(verdicts) == {"ok"} else "Some checks failed.")


if __name__ == "__main__":
    main()
