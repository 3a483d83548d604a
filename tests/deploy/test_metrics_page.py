import re

from planner.service.metrics import GAUGES, PREFIX, Counters
from tests.servers import ROOT


def test_the_manual_lists_every_metric_and_no_other():
    counted = {
        family.name.removeprefix(f"{PREFIX}_") + "_total" * (family.type == "counter")
        for family in Counters("sopron").registry.collect()
    }
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/reference/metrics.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted({*GAUGES, *counted})
