"""Installations outside the checkout, with only the dependencies that the project declares."""

import json
import os
import pwd
import re
import shutil
import sys
import tempfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from deploy import make_venv
from planner.solver.kernels.folder import kernel_folder
from tests.deploy.units import UNIT, check_life_cycle, lay_out_instance
from tests.servers import HOST, ROOT, program, run

SYSTEM_PYTHON = "/usr/bin/python3"
# Byte code is written on first use anyway, and writing all of it takes most of pip's time.
QUICK_PIP = {"PIP_COMPILE": "0"}


def succeed(*args, **options):
    done = run(*args, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def copy_project(folder):
    """A repository of what git would commit, with the changes that are not committed yet."""
    git = program("git")
    for name in succeed(git, "ls-files", "-z", "-co", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, folder / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false")
    for args in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
        succeed(git, *args, cwd=folder)
    return folder


def lend_kernels(installation, cache=None):
    """Spare an installation its first compilation. A kernel is used only if its sources are the same."""
    package = next(installation.resolve().glob("lib/*/site-packages/planner"))
    own = kernel_folder().writable()
    shutil.copytree(own, Path(cache or package / "solver/__pycache__", own.name), dirs_exist_ok=True)


@pytest.fixture(scope="module")
def venv(tmp_path_factory):
    return make_venv.make_venv(tmp_path_factory.mktemp("venv")).parent


@pytest.mark.installation
@pytest.mark.xdist_group("venv")
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_command_starts_a_site_plans_it_and_runs_the_demo(venv, tmp_path, route):
    source, pip = (
        copy_project(tmp_path / "source"),
        partial(succeed, venv / "pip", env=QUICK_PIP),
    )
    pip("uninstall", "--yes", "pump-planner")
    if route == "wheel":
        pip("wheel", "--no-deps", "--wheel-dir", tmp_path, source)
        pip("install", f"{next(tmp_path.glob('*.whl'))}[demo]")
    else:
        pip("install", f"pump-planner[demo] @ git+file://localhost{source}")
    shutil.rmtree(source)
    lend_kernels(venv.parent)
    command = partial(succeed, venv / "pump-planner", cwd=tmp_path)
    command("init", "mine")
    assert json.loads(command("plan", "mine/site.yaml", "--json", "--plot", "a.png"))["status"] == "optimal"
    assert (tmp_path / "a.png").is_file()
    shown = command("demo", "--seconds", 1)
    assert "/metrics" in shown
    assert "optimal" in shown


@pytest.fixture(scope="module")
def scratch_root():
    """Not under pytest's own folder, which no other user may enter."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        yield Path(folder)
        succeed("chmod", "-R", "u+w", folder)


def install(source, root, *sites):
    if not (shutil.which(SYSTEM_PYTHON) and run(SYSTEM_PYTHON, "-c", "import tomllib").returncode == 0):
        pytest.skip(f"needs Python 3.11 or newer at {SYSTEM_PYTHON}, where any user may run it")
    words = (f"PYTHON={SYSTEM_PYTHON}", f"ARGS=--root {root}", f"SITE={' '.join(sites)}")
    return run(program("make"), "install", *words, cwd=source, env=QUICK_PIP, umask=0o077)


@pytest.mark.installation
@pytest.mark.xdist_group("installer")
def test_the_installer_repeats_upgrades_and_survives_a_bad_version(scratch_root, tmp_path):
    source, home = copy_project(tmp_path), scratch_root / "opt/pump-planner"
    site, command = (
        scratch_root / "etc/pump-planner/north/site.yaml",
        scratch_root / "usr/local/bin/pump-planner",
    )
    project, trial = (source / "pyproject.toml").read_text(), source / "deploy/try_installation.py"
    # The older version can only say its version and start a site, which halves this test's time.
    older = re.sub(r"(?s)\ndependencies = \[.*?\n]", '\ndependencies = ["typer"]', project)
    older = re.sub(r"\nepanet = .*", '\nepanet = ["typer"]', older)
    (source / "pyproject.toml").write_text(older)
    trial.write_text("")
    assert (done := install(source, scratch_root, "north")).returncode == 0, done.stderr
    assert (scratch_root / "etc/systemd/system" / UNIT.name).read_text() == UNIT.read_text()
    assert site.with_name("mqtt-password").stat().st_mode & 0o777 == 0o600
    first, version = (home / "current").resolve(), succeed(command, "--version")
    site.write_text("edited")

    assert "Installing" not in install(source, scratch_root, "north").stdout
    (source / "pyproject.toml").write_text(project + "\n[broken")
    assert install(source, scratch_root).returncode != 0
    shutil.copy(ROOT / "deploy" / trial.name, trial)
    (source / "pyproject.toml").write_text(older.replace('\nversion = "', '\nversion = "98.'))
    assert "does not work. Nothing was switched" in install(source, scratch_root).stderr
    assert succeed(command, "--version") == version

    (source / "pyproject.toml").write_text(project.replace('\nversion = "', '\nversion = "99.'))
    assert install(source, scratch_root).returncode == 0
    assert "99." in succeed(command, "--version")
    assert (home / "previous").resolve() == first
    assert list(home.glob("current/lib/*/site-packages/epanet_plus"))
    assert len(list((home / "releases").iterdir())) == 2
    assert site.read_text() == "edited"


@pytest.mark.installation
@pytest.mark.xdist_group("installer")
def test_the_units_command_runs_unprivileged_from_a_read_only_installation(
    scratch_root, make_broker, start_process
):
    if not (scratch_root / "opt/pump-planner/current").exists():
        assert (done := install(ROOT, scratch_root)).returncode == 0, done.stderr
    broker = make_broker(acl=True)
    instance = lay_out_instance(scratch_root, broker)
    lend_kernels(scratch_root / "opt/pump-planner/current", instance.env["NUMBA_CACHE_DIR"])
    succeed("chmod", "-R", "a-w", scratch_root / "opt", scratch_root / "etc")
    user = {}
    if os.geteuid() == 0:
        nobody = pwd.getpwnam("nobody")
        user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        succeed("chown", "-R", nobody.pw_uid, *instance.own_folders)
    check_life_cycle(instance, broker, start_process, **user)
    assert list(Path(instance.env["NUMBA_CACHE_DIR"]).rglob("*.nbc"))
    assert not list((scratch_root / "opt").rglob("*.nbc"))


def test_the_installer_refuses_a_site_name_that_is_a_path(tmp_path):
    done = run(sys.executable, "-B", ROOT / "deploy/install.py", "--root", tmp_path, "a/b")
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "cannot name a unit" in done.stderr


@pytest.mark.parametrize("words", [["a", "--model", "none.inp"], ["--model", ROOT / "config/hillford.inp"]])
def test_the_installer_takes_a_model_only_if_it_exists_and_for_one_site(tmp_path, words):
    done = run(sys.executable, "-B", ROOT / "deploy/install.py", "--root", tmp_path, *words)
    assert (done.returncode, list(tmp_path.iterdir())) == (2, [])
    assert "--model needs an EPANET file" in done.stderr


@pytest.fixture
def bare_python(monkeypatch, tmp_path, cleanup):
    """A Python with neither ensurepip nor pip. Return the folder that stands in for pip's download site."""
    (stubs := tmp_path / "stubs").mkdir()
    (stubs / "ensurepip.py").write_text("raise SystemExit('ensurepip is disabled')")
    (site := tmp_path / "site").mkdir()
    server = ThreadingHTTPServer((HOST, 0), partial(SimpleHTTPRequestHandler, directory=site))
    threading.Thread(target=server.serve_forever, daemon=True).start()
    cleanup.callback(server.server_close)
    cleanup.callback(server.shutdown)
    monkeypatch.setenv("PYTHONPATH", str(stubs))
    monkeypatch.setenv("PIP_ZIPAPP_URL", f"http://{HOST}:{server.server_port}/pip.pyz")
    monkeypatch.setenv("no_proxy", HOST)
    monkeypatch.setattr(make_venv, "find_spec", lambda name: None)
    monkeypatch.setattr(make_venv, "SYSTEM_WHEELS", site / "none")
    return site


@pytest.mark.installation
def test_a_python_without_any_pip_fetches_one(bare_python, tmp_path):
    succeed(sys.executable, "-m", "pip", "download", "--dest", tmp_path, "pip")
    with zipfile.ZipFile(
        shutil.copy(next(tmp_path.glob("pip-*.whl")), bare_python / "pip.pyz"), "a"
    ) as zipapp:
        zipapp.writestr("__main__.py", "import runpy; runpy.run_module('pip', run_name='__main__')")
    python = make_venv.make_venv(tmp_path / "venv")
    assert str(tmp_path / "venv") in succeed(python, "-m", "pip", "--version")


def test_a_python_that_cannot_get_pip_says_what_to_install(bare_python, tmp_path):
    with pytest.raises(SystemExit, match=r"Cannot fetch pip.*python3-venv"):
        make_venv.make_venv(tmp_path / "venv")
