"""The runs at fault are named and set aside, and no other run is lost or repeated."""

import json
import re

import numpy as np
import pytest
from click.testing import CliRunner
from running.toy import TIMES, design, exact, run

import nirb_core as nirb
from nirb_core.alignment.time_rules import any_times, none_cut_short, one_span
from nirb_core.cli.main import main
from nirb_core.protocols.recipes import as_component
from nirb_core.running.runner import Runner
from nirb_core.running.store.folder import RunStore
from nirb_core.training.pairs import run_pairs

VALUES = [1, 1.2, 1.4, 1.6, 1.8, 2]


class Box:
    """A black box whose faults come from a file, which no key sees."""

    def __init__(self, folder, n):
        self.faults, self.log, self.n = folder / f"faults-{n}", folder / f"log-{n}", n
        self.spoil({})

    def solve(self, mu):
        with self.log.open("a") as log:
            log.write(f"{mu['a']}\n")
        fault = json.loads(self.faults.read_text()).get(f"{mu['a']:g}", {})
        run = exact(mu["a"], fault.get("n", self.n), np.array(fault.get("times", TIMES)))
        u = run["u"] * fault.get("factor", 1) * np.exp(fault.get("rate", 0) * run.times[:, None])
        return nirb.Trajectory(run.mesh, run.times, dict.fromkeys(fault.get("fields", "uv"), u))

    def spoil(self, fault, *values):
        self.faults.write_text(json.dumps({f"{a:g}": fault for a in values}))
        self.log.write_text("")

    def solved(self):
        return sorted(map(float, self.log.read_text().split()))


class Site:
    def __init__(self, folder):
        self.fine, self.coarse, self.store = Box(folder, 32), Box(folder, 8), folder / "store"

    def pairs(self, skip_failed=False, **options):
        solvers = as_component("fine", self.fine), as_component("coarse", self.coarse)
        with Runner(self.store) as runner:
            pairs = run_pairs(runner, *solvers, design(*VALUES), skip_failed=skip_failed, **options)
        return pairs.accepted(skip_failed)

    def refusal(self, **options):
        with pytest.raises(nirb.SolverError) as raised:
            self.pairs(**options)
        return str(raised.value)

    def mend(self):
        self.fine.spoil({})
        self.coarse.spoil({})

    def aside(self):
        return [entry.mu["a"] for entry in RunStore(self.store).entries() if entry.set_aside]


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def blamed(message):
    return [float(a) for a in re.findall(r"the run at a=([\d.]+) failed", message)]


@pytest.mark.parametrize("short", [VALUES[:1], VALUES[1:], VALUES[:4]])
@pytest.mark.parametrize("level", ["fine", "coarse"])
def test_short_runs_are_blamed_however_many_and_alone_solved_again(site, level, short):
    getattr(site, level).spoil({"times": [0, 0.25, 0.5]}, *short)
    message = site.refusal()
    assert blamed(message) == site.aside() == short
    assert '[time] early_end = "hold"' in message
    assert "steady" not in message
    assert "--skip-failed" not in message
    assert site.fine.solved() == (VALUES if level == "fine" else [])
    site.mend()
    assert len(site.pairs().fine) == len(VALUES)
    expected = (short, []) if level == "fine" else (VALUES, short)
    assert (site.fine.solved(), site.coarse.solved()) == expected
    assert site.aside() == short


@pytest.mark.parametrize(
    ("level", "fields", "odd"),
    [
        ("coarse", "u", VALUES[:4]),
        ("coarse", "uw", VALUES[:2]),
        ("fine", "u", VALUES[1:]),
        ("fine", "uvw", VALUES[2:]),
    ],
)
def test_runs_with_other_fields_are_blamed_and_alone_solved_again(site, level, fields, odd):
    getattr(site, level).spoil({"fields": fields}, *odd)
    assert blamed(site.refusal()) == site.aside() == odd
    site.mend()
    assert len(site.pairs().fine) == len(VALUES)
    expected = (odd, []) if level == "fine" else (VALUES, odd)
    assert (site.fine.solved(), site.coarse.solved()) == expected


@pytest.mark.parametrize("level", ["fine", "coarse"])
def test_a_first_fine_run_that_does_not_fit_is_kept_but_not_believed(site, level):
    getattr(site, level).spoil({"fields": "w"}, *VALUES)
    with pytest.raises(nirb.InputError, match="Only the fine run at a=1 "):
        site.pairs()
    assert site.fine.solved() == site.aside() == [1]
    site.mend()
    if level == "coarse":
        site.coarse.n = 9
    site.pairs()
    assert site.fine.solved() == (VALUES if level == "fine" else VALUES[1:])


def test_a_study_that_now_accepts_them_takes_the_runs_back(site):
    site.fine.faults.write_text(
        json.dumps({f"{a:g}": {"times": [0, 1, 2, 3][: 2 + (a > 1) * 2]} for a in VALUES})
    )
    site.coarse.spoil({"times": [0, 1, 2, 3]}, *VALUES)
    assert "[time] steady = true" in site.refusal()
    site.mend()
    assert [len(found.times) for found in site.pairs(times=any_times).fine] == [2, 4, 4, 4, 4, 4]
    assert site.fine.solved() == site.aside() == []


def test_a_coarse_run_that_only_a_fine_one_shows_to_be_short_costs_one_fine_run(site):
    site.coarse.spoil({"times": np.linspace(0, 0.5, 20).tolist()}, 1.4)
    assert (blamed(site.refusal()), site.fine.solved()) == ([1.4], [1])
    with pytest.warns(nirb.NirbWarning, match="a=1.4"):
        assert len(site.pairs(skip_failed=True).coarse) == 5
    site.mend()
    site.pairs()
    assert (site.fine.solved(), site.coarse.solved()) == ([], [1.4])


def test_coarse_runs_may_last_longer_than_they_need():
    assert none_cut_short({k: TIMES * (1 + k // 2) for k in range(4)}) == {}


def test_one_span_allows_other_steps_and_a_step_over_the_end():
    sound = [TIMES, TIMES**2, np.linspace(0, 1, 90), np.arange(0, 1.1, 0.07), TIMES[1:]]
    runs = dict(enumerate([*sound, TIMES[:-1], np.linspace(0, 0.9, 500), sound[2][60:]]))
    assert one_span(runs).keys() == {5, 6, 7}


def test_a_run_on_another_mesh_is_solved_again_unless_meshes_may_differ(site):
    site.fine.spoil({"n": 20}, 1.6)
    assert "a=1.6 gave" in site.refusal()
    assert site.aside() == [1.6]
    site.mend()
    runs = site.pairs(same_mesh=False).fine
    assert site.fine.solved() == [1.8, 2]
    assert not runs.one_mesh
    assert [found.mesh.n_cells for found in runs] == [32, 32, 32, 20, 32, 32]
    assert runs.mesh_of(4) is runs.mesh
    np.testing.assert_array_equal(runs.field(3, "u"), exact(1.6, 20)["u"])
    assert site.pairs().fine.one_mesh
    assert site.fine.solved() == [1.6, 1.8, 2]


def test_a_point_where_both_solvers_diverge_is_named_as_such(site):
    for level in site.fine, site.coarse:
        level.spoil({"factor": 1e200}, 2)
    message = site.refusal()
    assert "If both solvers diverge" in message
    assert "--skip-failed" not in message
    for level in site.fine, site.coarse:
        level.spoil({"factor": 1e20}, 2)
    with pytest.warns(nirb.NirbWarning, match="both solvers seem to diverge at a=2:"):
        site.pairs()


def test_divergence_is_told_from_runs_without_a_load(site):
    site.fine.spoil({"rate": 60}, *VALUES[1:])
    site.coarse.spoil({"rate": 60}, *VALUES[2:])
    with pytest.warns(nirb.NirbWarning) as caught:
        site.pairs()
    assert [str(warning.message).partition(":")[0] for warning in caught] == [
        "both solvers seem to diverge at a=1.4; a=1.6; a=1.8; a=2",
        "the fine solver seems to diverge at a=1.2",
    ]
    site.store = site.store.with_name("other")
    for level in site.fine, site.coarse:
        level.spoil({"factor": 1e-16}, 1)
    site.pairs()


@pytest.mark.parametrize("long", [1, 1.6])
def test_a_fine_run_that_alone_outlasts_the_coarse_ones_is_the_one_at_fault(site, long):
    site.fine.spoil({"times": [0, 0.5, 1, 1.5, 2]}, long)
    with pytest.raises(nirb.NirbError, match=f"run at a={long} (failed|has been looked at)"):
        site.pairs(times=one_span)
    done = site.fine.solved()
    site.mend()
    assert len(site.pairs(times=one_span).fine) == len(VALUES)
    assert site.fine.solved() == [a for a in VALUES if a == long or a not in done]


def test_leaving_runs_out_is_advised_only_for_a_few(site):
    for count, advised in (4, False), (1, True):
        site.fine.spoil({"factor": "text"}, *VALUES[:count])
        assert ("--skip-failed" in site.refusal()) == advised


def test_fewer_fields_repeat_nothing_and_more_do(tmp_path):
    u = exact(1)
    point, cell = {"T": u["u"], "p": 2 * u["u"]}, {"T": u["u"][:, 1:], "q": -u["u"][:, 1:]}
    nirb.write_result(tmp_path / "u.npz", nirb.Trajectory(u.mesh, u.times, point, cell))

    def check(fields, solved, store="a"):
        copy = ["cp", "{study_dir}/u.npz", "."]
        solver = nirb.Command(copy, "u.npz", fields, env={"A": "{a}"}, study_dir=tmp_path)
        with Runner(tmp_path / store) as runner:
            runs = run(runner, solver, design(1))
        found, truth = runs[0], nirb.read_result(tmp_path / "u.npz", fields=fields)
        assert (runs.solved, [*found.fields.items()]) == (solved, [*truth.fields.items()])
        for name in truth.fields:
            np.testing.assert_array_equal(found[name], truth[name])

    check(None, 1)
    for fields in ["T"], ["q", "point:T", "p"], {"u": "p", "v": "T"}:
        check(fields, 0)
    check({"a": "point:T", "b": "p", "c": "q"}, 1, "b")
    for fields in {"a": "point:T"}, ["q", "p"]:
        check(fields, 0, "b")
    check(["T"], 1, "b")  # cell data, which that run lacks
    check(None, 1, "b")


def test_clearing_a_study_takes_the_wider_runs_and_those_set_aside(tmp_path):
    for a in 1, 2:
        nirb.write_result(tmp_path / f"{a}.npz", exact(a, times=TIMES[: 2 * a]))
    copy = ["cp", "{study_dir}/{a}.npz", "u.npz"]
    with Runner(tmp_path / ".nirb") as runner:
        run(runner, nirb.Command(copy, "u.npz", study_dir=tmp_path), design(1, 2))
    table = f'use = "command"\nrun = {json.dumps([copy])}\nresults = "u.npz"\nfields = ["u"]\n'
    study = tmp_path / "study.toml"
    study.write_text(f"[parameters]\na = [1, 2]\n[fine]\n{table}[coarse]\n{table}")
    assert "a=1 (set aside)" in CliRunner().invoke(main, ["store", str(study)]).output
    assert "Deleted 2 runs" in CliRunner().invoke(main, ["store", str(study), "--clear"]).output
    assert [path.name for path in (tmp_path / ".nirb").iterdir()] == [".gitignore"]
