"""Show that an installation works: FOLDER/bin/python -I deploy/try_installation.py

It loads every module, plans the sample site, and reads a model if EPANET is there.
It needs no broker and compiles nothing.
"""

import importlib.util
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path

import planner

# The planner loads these only when an input needs them, which may be weeks after an upgrade.
LATE_LIBRARIES = ("charset_normalizer", "openpyxl", "scipy.sparse.csgraph")


def load_modules() -> None:
    """Import the whole planner, but for the demo, whose broker is an extra."""
    found = pkgutil.walk_packages(planner.__path__, "planner.")
    own = (module.name for module in found if not {"__main__", "demo"} & set(module.name.split(".")))
    for name in (*own, *LATE_LIBRARIES):
        importlib.import_module(name)


def plan_sample_site(folder: str) -> None:
    """Plan with the installed command, and by HiGHS, for which no kernel is compiled."""
    command = Path(sys.executable).with_name("pump-planner")
    subprocess.check_output([command, "init"], cwd=folder)
    options = ["--solver", "milp", "--json", "--csv", "plan.csv", "--plot", "plan.png"]
    plan = json.loads(subprocess.check_output([command, "plan", "site.yaml", *options], cwd=folder))
    if not plan["steps"]:
        sys.exit("The sample site got a plan without steps.")


def read_sample_model() -> None:
    """Have the engine's process open and run the project's own model."""
    from planner.hydraulics.network import read_model

    if not read_model(Path(__file__).parents[1] / "config/hillford.inp").pumps:
        sys.exit("The sample model was read without its pumps.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ.pop("PYTHONPATH", None)
        os.environ |= {"MPLCONFIGDIR": scratch, "NUMBA_CACHE_DIR": scratch}
        load_modules()
        plan_sample_site(scratch)
        if importlib.util.find_spec("epanet_plus"):
            read_sample_model()
