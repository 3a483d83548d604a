"""Builds the guest's disks. The guest has no network, so all that it installs must be on them."""

import hashlib
import shutil
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASED = "b415bd1"  # the commit that the upgrade starts from
SUITE, PYTHON_VERSION, GLIBC_MINOR = "bookworm", "3.11", 36
PACKAGES = (
    "linux-image-cloud-amd64 systemd-sysv udev dbus procps make python3-venv mosquitto mosquitto-clients"
)
FILES = {
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n/dev/vdb /mnt ext4 defaults 0 0\n",
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest\n",
    "etc/pip.conf": "[global]\nno-index = true\nfind-links = /mnt/wheels\n",
    "etc/systemd/system/checks.service": (
        "[Unit]\nAfter=multi-user.target\nSuccessAction=poweroff\nFailureAction=poweroff\n"
        "[Service]\nExecStart=/usr/bin/python3 -Bu -m tests.guest.checks\nWorkingDirectory=/mnt/tree\n"
        "StandardOutput=tty\nTTYPath=/dev/ttyS0\n"
    ),
}


def base_image(folder):
    """Return the folder of Debian's disk, kernel and initrd. It is built once for each recipe."""
    recipe = repr((RELEASED, SUITE, PACKAGES, FILES))
    base = folder / f"base-{hashlib.sha256(recipe.encode()).hexdigest()[:8]}"
    if not base.exists():
        print(f"Building {base}", flush=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            root, draft = Path(scratch, "root"), Path(scratch, "base")
            _run("mmdebstrap", "--quiet", "--variant=apt", f"--include={PACKAGES}", SUITE, root)
            for name, text in FILES.items():
                (root / name).write_text(text)
            _build_released_environment(root, folder / "wheels")
            draft.mkdir()
            for name in ("vmlinuz", "initrd.img"):
                shutil.copy(root / name, draft / name)
            _make_disk(root, draft / "disk")
            draft.rename(base)
    return base


def work_disk(folder, scratch):
    """Return a new disk with the working tree, the wheels that it needs, and its compiled kernels."""
    content = scratch / "work"
    listed = subprocess.check_output(["git", "ls-files", "-z", "-co", "--exclude-standard"], cwd=ROOT)
    for name in listed.decode().split("\0"):
        if (ROOT / name).is_file():
            (content / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(ROOT / name, content / "tree" / name)
    _fetch_wheels(ROOT, folder / "wheels")
    shutil.copytree(folder / "wheels", content / "wheels")
    _compile_kernels(content / "tree", folder / "cache")
    shutil.copytree(folder / "cache", content / "cache")
    return _make_disk(content, scratch / "work.disk")


def _build_released_environment(root, wheels):
    """Run the released installer here, at full speed, and leave only its sources and its environment."""
    source = root / "srv/released"
    with tempfile.NamedTemporaryFile() as archive:
        _run("git", "-C", ROOT, "archive", "--output", archive.name, RELEASED)
        with tarfile.open(archive.name) as tar:
            tar.extractall(source)
    _fetch_wheels(source, wheels)
    shutil.copytree(wheels, root / "mnt/wheels")
    _run(
        "chroot",
        root,
        "env",
        "-i",
        "PATH=/usr/sbin:/usr/bin",
        "python3",
        "-B",
        "/srv/released/deploy/install.py",
    )
    _run("chroot", root, "userdel", "pump-planner")
    (root / "opt/pump-planner/releases").rename(root / "srv/released-environments")
    for name in ("mnt/wheels", "opt/pump-planner"):
        shutil.rmtree(root / name)
    for name in ("usr/local/bin", "etc/sysusers.d", "etc/systemd/system"):
        for installed in (root / name).glob("pump-planner*"):
            installed.unlink()


def _fetch_wheels(source, wheels):
    """Download what a source tree needs to be built and to run, for the guest's Python."""
    project = tomllib.loads((source / "pyproject.toml").read_text())
    needs = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    needs += project["project"]["optional-dependencies"].get("epanet", [])
    platforms = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, GLIBC_MINOR + 1))]
    target = [f"--python-version={PYTHON_VERSION}", *(f"--platform={name}_x86_64" for name in platforms)]
    _run(sys.executable, "-m", "pip", "download", "-qq", "--only-binary=:all:", *target, "-d", wheels, *needs)


def _compile_kernels(tree, cache):
    """Compile for any processor. A guest with another Python or numba ignores these, and takes longer."""
    print("Compiling the kernels that the guest borrows", flush=True)
    code = "from planner.solver import prepare; prepare(wait=True)"
    settings = (f"PYTHONPATH={tree}", f"NUMBA_CACHE_DIR={cache}", "NUMBA_CPU_NAME=generic")
    _run("env", *settings, sys.executable, "-BPc", code)


def _make_disk(content, disk):
    _run("mkfs.ext4", "-q", "-d", content, disk, "4G")
    return disk


def _run(*command):
    subprocess.run([str(word) for word in command], check=True)
