"""Write site.schema.json from the model that validates site files."""

import json
from pathlib import Path

from planner.site.schema import Site

SCHEMA_FILE = Path(__file__).with_name("site.schema.json")


def site_schema() -> str:
    heading = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "pump-planner site file"}
    return json.dumps(heading | Site.model_json_schema() | heading, indent=2) + "\n"


if __name__ == "__main__":
    SCHEMA_FILE.write_text(site_schema())
