from tests.servers import run_command
from tests.site_files import SITE, edited, write_site

OLD_PRICES = "time,Price (EUR/MWh)\n" + "".join(f"2020-01-15 {hour:02}:00,80\n" for hour in range(24))


def test_check_says_how_the_network_and_each_input_were_read(tmp_path):
    (tmp_path / "levels.csv").write_text("time,Low,High\n2020-01-14 23:45,1200,500\n")
    site = write_site(
        tmp_path, SITE + "  levels: {csv: levels.csv, unit: m3}\n  pump_states: {mqtt: pumps}\n"
    )
    (tmp_path / "tariff.csv").write_text(OLD_PRICES)
    done = run_command("check", site, "--date", "2020-01-15", env={"COLUMNS": "200"})
    assert (done.returncode, done.stderr) == (0, "")
    expected = (
        "filled by Bore; feeds Lift",
        "Price (EUR/MWh)",
        "0.08 to 0.08 EUR/kWh",
        "High starts at 500.0",
    )
    assert [words for words in (*expected, "not read by check", "is valid") if words not in done.stdout] == []


def test_a_day_that_is_not_covered_is_an_error_only_when_asked_for(tmp_path):
    site = write_site(tmp_path)
    (tmp_path / "tariff.csv").write_text(OLD_PRICES)
    tomorrow, asked = run_command("check", site), run_command("check", site, "--date", "2020-02-01")
    assert (tomorrow.returncode, "not covered" in tomorrow.stdout) == (0, True)
    assert (asked.returncode, "2020-02-01" in asked.stderr) == (2, True)


def test_every_unusable_input_is_named(tmp_path):
    done = run_command("check", write_site(tmp_path, edited({"demand.csv": "a.csv", "tariff.csv": "b.csv"})))
    assert (done.returncode, len(done.stderr.splitlines()), "is valid" in done.stdout) == (2, 2, False)


def test_a_bad_site_file_gets_a_line_for_each_fault(tmp_path):
    write_site(tmp_path, edited({"to: High": "to: Hihg", "max_kw": "max_kW"}))
    done = run_command("check", "site.yaml", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.splitlines() == [
        'site.yaml:16: pumps.Lift.to: no reservoir "Hihg"; did you mean "High"?',
        'site.yaml:24: power_stations.Grid.max_kW: unknown key; did you mean "max_kw"?',
    ]


def test_check_says_the_encoding_of_every_text(tmp_path):
    site = write_site(tmp_path)
    more = "  levels: {csv: levels.csv, unit: m3}\n  availability: {csv: ready.json, encoding: cp1250}\n"
    site.write_text(SITE + more, encoding="utf-16")
    (tmp_path / "levels.csv").write_text("time,Low (m³),High (m³)\n2020-01-14 23:45,1200,500\n", "cp1252")
    (tmp_path / "ready.json").write_text('{"Lift": true, "note": "Győr"}', "cp1250")
    shown = run_command("check", site, env={"COLUMNS": "200"}).stdout
    expected = ("site.yaml: utf-16", "demand.csv: utf-8", "tariff.csv: utf-8", "levels.csv: cp1252")
    assert [words for words in (*expected, "ready.json: cp1250") if words not in shown] == []
