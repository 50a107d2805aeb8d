"""Discovery, on plugins laid out as pip would install them."""

import sys
from importlib import metadata

import pytest

from nirb_core import InputError
from nirb_core.protocols.registry import discover, installed

GOOD = """
from nirb_core import Linear, hookimpl

@hookimpl
def nirb_time_interpolators():
    return {"straight": Linear}
"""


@pytest.fixture
def plugins(tmp_path, monkeypatch):
    def install(**sources):
        entries = []
        for name, source in sources.items():
            (tmp_path / f"plug_{name}.py").write_text(source)
            (info := tmp_path / f"nirb_{name}-1.2.dist-info").mkdir()
            (info / "METADATA").write_text(f"Name: nirb-{name}\nVersion: 1.2\n")
            (info / "entry_points.txt").write_text(f"[nirb]\n{name} = plug_{name}\n")
            entries += metadata.Distribution.at(info).entry_points
        monkeypatch.syspath_prepend(tmp_path)
        return discover(entries)

    yield install
    for path in tmp_path.glob("plug_*.py"):
        sys.modules.pop(path.stem, None)


def test_the_shipped_plugins_load_without_conflict():
    registry = installed()
    assert (registry.broken, registry.conflicts()) == ({}, [])
    assert registry.find("fine", "heat_p1").value is not registry.find("coarse", "heat_p1").value


def test_an_offer_knows_its_package(plugins):
    registration = plugins(one=GOOD).find("interpolator", "straight")
    assert (registration.plugin, registration.package, registration.version) == (
        "one",
        "nirb-one",
        "1.2",
    )


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("import not_installed", "ModuleNotFoundError: No module named 'not_installed'"),
        ("def (", "SyntaxError"),
        ("raise SystemExit('no licence')", "SystemExit: no licence"),
        (GOOD.replace('{"straight": Linear}', "1 / 0"), "ZeroDivisionError"),
        (GOOD.replace('{"straight": Linear}', "[Linear]"), "must return a mapping, not list"),
        (GOOD.replace(": Linear}", ": Linear()}"), "must map names to factories"),
        (
            GOOD.replace("interpolators()", "interpolator()"),
            "unknown hook 'nirb_time_interpolator'",
        ),
        (GOOD.replace("interpolators()", "interpolators(self, x)"), "'x'"),
        (GOOD.replace("@hookimpl", ""), "@nirb.hookimpl"),
    ],
)
def test_a_broken_plugin_is_reported_and_the_others_load(plugins, source, reason):
    registry = plugins(bad=source, good=GOOD)
    assert [registration.plugin for registration in registry.registrations] == ["good"]
    assert reason in registry.broken["bad (nirb-bad)"]
    with pytest.raises(InputError, match=r"The plugin bad \(nirb-bad\) failed to load"):
        registry.find("interpolator", "curved")


def test_a_name_claimed_twice_must_be_qualified(plugins):
    registry = plugins(one=GOOD, two=GOOD)
    assert [[registration.plugin for registration in group] for group in registry.conflicts()] == [
        ["one", "two"]
    ]
    with pytest.raises(InputError, match=r'write "one:straight" .* or "two:straight"'):
        registry.find("interpolator", "straight")
    assert registry.find("interpolator", "two:straight").package == "nirb-two"
    assert registry.find("interpolator", "straight", package="nirb-one").plugin == "one"


def test_one_name_in_two_kinds_is_no_conflict(plugins):
    assert plugins(one=GOOD, two=GOOD.replace("time_interpolators", "rectifiers")).conflicts() == []


def test_a_misspelt_name_gets_the_nearest(plugins):
    with pytest.raises(InputError, match="Did you mean 'straight'"):
        plugins(one=GOOD).find("interpolator", "strait")


def test_a_namesake_never_stands_in_for_an_absent_package(plugins):
    with pytest.raises(InputError, match="'nirb-two': install that package"):
        plugins(one=GOOD).find("interpolator", "straight", package="nirb-two")
