"""What the service counts. Each series starts at zero, or `increase()` would miss its first event."""

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics

PREFIX = "pump_planner"
INPUTS = ("demand", "tariff", "levels", "pump_states", "well_flows", "availability")
SOLVE_BUCKETS_SECONDS = (0.001, 0.005, 0.025, 0.1, 0.25, 1, 2.5, 5, 10, 20, 30, 60, 120, 300)


class Counters:
    def __init__(self, site: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]  # they would double the series
        self._site = site
        self.registry = CollectorRegistry()
        self.solve_duration = Histogram(
            f"{PREFIX}_solve_duration_seconds",
            "Time taken to make a plan, without compilation.",
            ["site"],
            buckets=SOLVE_BUCKETS_SECONDS,
            registry=self.registry,
        ).labels(site)
        outcomes = ("optimal", "feasible", "recovery", "failed")
        self.runs = self._by("outcome", outcomes, "runs", "Plans issued, and attempts that failed.")
        self.input_messages = self._by("input", INPUTS, "input_messages", "MQTT messages read.")
        self.input_errors = self._by("input", INPUTS, "input_errors", "Messages, files and readings refused.")
        self.input_dropped = self._by("input", INPUTS, "input_dropped", "Messages dropped by the rate limit.")
        reasons = ("denied", "too_large", "timeout", "overwritten")
        self.publish_errors = self._by("reason", reasons, "mqtt_publish_errors", "Publishes that failed.")
        self.commands = self._by("outcome", ("accepted", "rejected"), "commands", "Commands received.")
        self.reloads = self._by("outcome", ("ok", "failed"), "reloads", "Reloads of the site file.")
        self.store_errors = self._counter("store_errors", "Writes to the store that failed.").labels(site)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"{PREFIX}_{name}", meaning, ["site", *labels], registry=self.registry)

    def _by(self, label: str, values: tuple[str, ...], name: str, meaning: str) -> dict[str, Counter]:
        counter = self._counter(name, meaning, label)
        return {value: counter.labels(self._site, value) for value in values}
