"""Install or upgrade pump-planner as a systemd service. Safe to repeat.

Each version gets an environment of its own, and a link is switched only once that has made a plan.
Site files and stored plans are never touched.
"""

import argparse
import fcntl
import hashlib
import os
import pwd
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from make_venv import make_venv

CHECKOUT = Path(__file__).resolve().parent.parent
SYSTEM_FILES = {
    "pump-planner@.service": "etc/systemd/system/pump-planner@.service",
    "sysusers.conf": "etc/sysusers.d/pump-planner.conf",
}
# The unit hides these from the service.
HIDDEN_FOLDERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")
USER = "pump-planner"
COMPILE_SEARCH = "from planner.hydraulics.search import prepare; prepare()"
RETRY = "Mend the cause and run the installer again."


def main() -> None:
    options = _parse_arguments()
    root = options.root.resolve()
    live = root == Path("/")
    if live:
        _check_machine()
    os.umask(0o022)
    home = root / "opt/pump-planner"
    home.mkdir(parents=True, exist_ok=True)
    with (home / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        release = _build_release(home / "releases" / _fingerprint(), home / "current")
        for folder in sorted(root.glob("etc/pump-planner/*/")):
            _compile_search(folder, release, root)
        _install_system_files(root)
        _switch_to(release, home)
        _link(root / "usr/local/bin/pump-planner", home / "current/bin/pump-planner")
        if live:
            _tell_systemd()
        _remove_old_releases(home)
    print(f"pump-planner is installed in {release}")
    for site in options.sites:
        if _add_site(folder := root / "etc/pump-planner" / site, release, options.model):
            _compile_search(folder, release, root)


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sites", nargs="*", type=_site_name, metavar="SITE", help="a site to make a folder for"
    )
    parser.add_argument(
        "--root", type=Path, default=Path("/"), help="a trial: install under this folder only"
    )
    parser.add_argument("--model", type=Path, help="the EPANET file from which to start one new site")
    options = parser.parse_args()
    if options.model and not (len(options.sites) == 1 and options.model.is_file()):
        parser.error("--model needs an EPANET file that exists, and the name of one site")
    return options


def _site_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", text):
        raise argparse.ArgumentTypeError(
            f'"{text}" cannot name a unit: use letters, digits, "-", "_" and "."'
        )
    return text


def _check_machine() -> None:
    if os.geteuid() != 0:
        sys.exit("Installing needs root: run this with sudo, or try it out with --root FOLDER.")
    if not shutil.which("systemd-sysusers"):
        sys.exit("This machine has no systemd. See docs/guides/install.md for other ways to run the service.")
    python = Path(sys.executable).resolve()
    if any(python.is_relative_to(folder) for folder in HIDDEN_FOLDERS):
        sys.exit(
            f"The service will not be allowed to read {python}. Use the system's: PYTHON=/usr/bin/python3"
        )


def _fingerprint() -> str:
    """Changes with the sources and with the interpreter."""
    digest = hashlib.sha256(f"{sys.base_prefix} {sys.version}".encode())
    for path in (CHECKOUT / "pyproject.toml", *sorted((CHECKOUT / "planner").rglob("*"))):
        if path.is_file() and "__pycache__" not in path.relative_to(CHECKOUT).parts:
            digest.update(os.fsencode(path.relative_to(CHECKOUT)) + path.read_bytes())
    return digest.hexdigest()[:12]


def _build_release(release: Path, current: Path) -> Path:
    """Return an environment that has just been seen to work. One that fails is built anew the next time."""
    if not (finished := release / ".finished").exists():
        shutil.rmtree(release, ignore_errors=True)
        print(f"Installing into {release}", flush=True)
        _run(make_venv(release), "-m", "pip", "install", "--quiet", CHECKOUT)
    _add_epanet(release, current)
    if not _succeeds(release / "bin/python", "-I", CHECKOUT / "deploy/try_installation.py"):
        finished.unlink(missing_ok=True)
        sys.exit(
            f"Stopped, because {release} does not work. Nothing was switched over or restarted.\n{RETRY}"
        )
    finished.touch()
    return release


def _add_epanet(release: Path, current: Path) -> None:
    """Install the extra. A machine that has no wheel for it goes without, unless it has had it so far."""
    extras = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    if _succeeds(release / "bin/python", "-m", "pip", "install", "--quiet", *extras["epanet"]):
        return
    if any(current.glob("lib/*/site-packages/epanet_plus")):
        sys.exit(f"Stopped, because the new version would lack EPANET. Nothing was switched over.\n{RETRY}")
    print(
        "EPANET is not installed, so only sites without a model will run. Linux on Arm must compile it:"
        " install gcc and python3-dev, and run the installer again."
    )


def _compile_search(folder: Path, release: Path, root: Path) -> None:
    """Compile the search into the cache of a site with a model, so that its service need not wait."""
    site = folder / "site.yaml"
    if not (site.is_file() and re.search(rb"(?m)^hydraulics:", site.read_bytes())):
        return
    print(f"Compiling the search for {folder.name}", flush=True)
    (cache := root / "var/cache/pump-planner" / folder.name).mkdir(parents=True, exist_ok=True)
    user = group = None
    if root == Path("/"):  # the cache is the service's own, so root must not write in it
        _run("systemd-sysusers", CHECKOUT / "systemd/sysusers.conf")
        _, _, user, group, *_ = pwd.getpwnam(USER)
        os.chown(cache, user, group, follow_symlinks=False)
    done = subprocess.run(
        [release / "bin/python", "-I", "-c", COMPILE_SEARCH],
        env={"NUMBA_CACHE_DIR": str(cache)},
        cwd="/",
        user=user,
        group=group,
        extra_groups=[] if user else None,
        check=False,
    )
    if done.returncode:
        print("That failed. The service will try again when it starts.")


def _install_system_files(root: Path) -> None:
    for name, place in SYSTEM_FILES.items():
        target = root / place
        target.parent.mkdir(parents=True, exist_ok=True)
        Path(shutil.copyfile(CHECKOUT / "systemd" / name, target.with_suffix(".new"))).replace(target)


def _switch_to(release: Path, home: Path) -> None:
    current = home / "current"
    if current.exists() and current.resolve() != release.resolve():
        _link(home / "previous", home / current.readlink())
    _link(current, release)


def _link(link: Path, target: Path) -> None:
    """In one step, so that a service that starts meanwhile finds the old target or the new."""
    link.parent.mkdir(parents=True, exist_ok=True)
    draft = link.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.symlink_to(os.path.relpath(target.resolve() if target.is_dir() else target, link.parent.resolve()))
    draft.replace(link)


def _tell_systemd() -> None:
    _run("systemd-sysusers", Path("/") / SYSTEM_FILES["sysusers.conf"])
    if Path("/run/systemd/system").is_dir():  # absent while an image is built
        _run("systemctl", "daemon-reload")
        _run("systemctl", "try-restart", "pump-planner@*.service")


def _remove_old_releases(home: Path) -> None:
    kept = {(home / name).resolve() for name in ("current", "previous")}
    for release in (home / "releases").iterdir():
        if release.resolve() not in kept:
            shutil.rmtree(release)


def _add_site(folder: Path, release: Path, model: Path | None) -> bool:
    """Start a site file, and return whether it is new. Its sample must not run against a real broker."""
    if (folder / "site.yaml").exists():
        print(f"{folder} is left as it is")
        return False
    _run(release / "bin/pump-planner", "init", folder, *(("--model", model) if model else ()))
    (folder / "mqtt-password").touch(mode=0o600)
    print(f"When it describes your network: systemctl enable --now pump-planner@{folder.name}")
    return True


def _run(*command: object) -> None:
    if not _succeeds(*command):
        sys.exit(f"Stopped, because this failed: {' '.join(map(str, command))}\n{RETRY}")


def _succeeds(*command: object) -> bool:
    return subprocess.run([str(word) for word in command], check=False).returncode == 0


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"Cannot install: {error}")
