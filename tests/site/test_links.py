from tests.site_files import site_of

VALVE = "transfers: {Valve: {from: High, to: Low, min_m3h: 5, max_m3h: 30}}\n"


def test_pumps_wells_and_transfers_share_one_view(tmp_path):
    links = site_of(tmp_path, more=VALVE).links
    assert [(name, link.source, link.target, link.range_m3h) for name, link in links.items()] == [
        ("Lift", "Low", "High", (0, 120)),
        ("Bore", None, "Low", (0, 90)),
        ("Valve", "High", "Low", (5, 30)),
    ]


def test_a_reservoirs_inflow_counts_every_kind_of_link(tmp_path):
    site = site_of(tmp_path, more=VALVE)
    assert (site.inflow_m3h("Low"), site.inflow_m3h("High")) == (120, 120)


def test_each_input_reports_on_its_own_elements(tmp_path):
    site = site_of(tmp_path, more=VALVE)
    assert site.reported_by("availability") == ("Lift", "Bore", "Valve")
    assert site.reported_by("levels") == ("Low", "High")
