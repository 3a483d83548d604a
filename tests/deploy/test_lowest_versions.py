"""The pins that `make lowest` installs."""

import pytest

from deploy.lowest_versions import lowest_versions

PYPROJECT = '[build-system]\nrequires = ["hatchling>=1.25"]\n[project]\ndependencies = {}'


def test_each_lower_bound_becomes_a_pin():
    needs = ["paho-mqtt>=2.2,<3", "numpy>=2", "rich>=13.7,!=13.8"]
    pins = ["hatchling==1.25", "paho-mqtt==2.2", "numpy==2", "rich==13.7"]
    assert lowest_versions(PYPROJECT.format(needs)) == pins


def test_of_the_extras_only_epanet_is_pinned():
    extras = '\n[project.optional-dependencies]\ndemo = ["amqtt>=0.12"]\nepanet = ["epanet-plus>=0.3.1,<0.4"]'
    assert lowest_versions(PYPROJECT.format([]) + extras) == ["hatchling==1.25", "epanet-plus==0.3.1"]


@pytest.mark.parametrize("need", ["tzdata", "numba<0.69", "rich>13"])
def test_a_dependency_without_a_lowest_version_is_refused(need):
    with pytest.raises(SystemExit, match=f'"{need}" must begin with its lowest version'):
        lowest_versions(PYPROJECT.format([need]))
