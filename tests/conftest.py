import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support import PRICES, ROOT

import optcomb as oc
from optcomb.cli.app import main

settings.register_profile(
    "quick", max_examples=30, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    folder = os.environ.get("OPTCOMB_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the reference data, which may not be shipped; set OPTCOMB_DATA to its folder")
    return Path(folder)


@pytest.fixture(scope="session")
def electricity(shared):
    return oc.read_table(shared / "electricity.csv")


@pytest.fixture(scope="session")
def from_r(shared):
    return json.loads((shared / "electricity_reference.json").read_text())


@pytest.fixture(scope="session")
def gdp():
    return oc.read_table(ROOT / "models" / "gdp.csv")


@pytest.fixture(scope="session")
def k2():
    return oc.Cost(prices=PRICES, combination_cost=200, error_cost={"quadratic": 1000}, budget=2200, beat_best=True)


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """The command, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capfd.readouterr())

    return command
