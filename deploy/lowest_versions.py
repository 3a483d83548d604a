"""Print the lowest versions that pyproject.toml allows, as requirements for pip."""

import re
import sys
import tomllib
from pathlib import Path

PYPROJECT = Path(__file__).resolve().parent.parent / "pyproject.toml"


def lowest_versions(pyproject: str) -> list[str]:
    """Return a pin for each thing that is needed to build the project and to run it.

    The extras but EPANET's are left out: what they need would rule out the lowest versions of the rest.
    """
    tables = tomllib.loads(pyproject)
    needs = [*tables["build-system"]["requires"], *tables["project"]["dependencies"]]
    needs += tables["project"].get("optional-dependencies", {}).get("epanet", [])
    return [_pin(need) for need in needs]


def _pin(need: str) -> str:
    if not (bounded := re.fullmatch(r"([\w.-]+)>=([\d.]+)(,[<!][^;]*)?", need)):
        sys.exit(f'pyproject.toml: "{need}" must begin with its lowest version, as in "name>=1.2,<2"')
    return f"{bounded[1]}=={bounded[2]}"


if __name__ == "__main__":
    print(*lowest_versions(PYPROJECT.read_text()), sep="\n")
