"""Exported FMUs, validated and run by FMPy."""

import contextlib
import functools
import os
import struct
import zipfile

import fmpy
import numpy as np
import pytest
from click.testing import CliRunner
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from tube import FINE, held, loads_at, trained, waves

import nirb_core as nirb
from nirb_core.cli.main import main

pytestmark = pytest.mark.needs("cc")


@pytest.fixture(scope="module")
def fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fmu")
    trained("state-space").save(folder / "tube.nirb")
    words = ["export", folder / "tube.nirb", "-o", folder / "2 tubes.fmu", "--compiler", "cc"]
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == 0, result.output
    return folder / "2 tubes.fmu"


class Instance:
    def __init__(self, path, **parameters):
        description = fmpy.read_model_description(path)
        self.variables = {each.name: each for each in description.modelVariables}
        self.outputs = [name for name, v in self.variables.items() if v.causality == "output"]
        self.slave = FMU2Slave(
            guid=description.guid,
            unzipDirectory=fmpy.extract(path, path.with_suffix(""))
            if not path.with_suffix("").exists()
            else str(path.with_suffix("")),
            modelIdentifier=description.coSimulation.modelIdentifier,
        )
        self.slave.instantiate()
        self.set(parameters)
        self.slave.enterInitializationMode()
        self.slave.exitInitializationMode()

    def set(self, values):
        for name, x in values.items():
            variable = self.variables[name]
            getattr(self.slave, f"set{variable.type}")([variable.valueReference], [x])

    def step(self, dt, loads):
        self.set(loads)
        self.slave.doStep(0, dt)
        values = self.slave.getReal([self.variables[name].valueReference for name in self.outputs])
        return dict(zip(self.outputs, values, strict=True))


def test_it_is_valid_and_follows_the_fine_solver(fmu):
    assert validate_fmu(str(fmu)) == []
    mu, t = waves(), np.arange(201.0)
    table = np.rec.fromarrays([t, mu["heat"](t), mu["flow"](t)], names="time,heat,flow")
    found = fmpy.simulate_fmu(
        fmu, stop_time=200, output_interval=1, input=table, start_values={"loss": 0.03}
    )
    true = FINE.solve(held(mu))["T"] - 20
    np.testing.assert_allclose(found["outlet"] - 20, true[:, -1], atol=0.02 * true[:, -1].max())
    np.testing.assert_allclose(found["hottest"] - 20, true.max(axis=1), atol=0.02 * true.max())


def test_two_instances_side_by_side_agree_with_their_steppers(fmu):
    random, model = np.random.default_rng(0), trained("state-space")
    pairs = [(Instance(fmu, loss=x), model.stepper({"loss": x})) for x in (0.02, 0.045)]
    for dt in [*10 ** random.uniform(-2, 1, 200), 1e9, 0.5]:
        for instance, twin in pairs:
            loads = {"heat": random.uniform(0, 10), "flow": random.uniform(0, 0.1)}
            assert instance.step(dt, loads) == pytest.approx(twin.step(dt, loads), rel=1e-9)


def test_a_serialised_state_goes_to_an_instance_with_other_parameters(fmu):
    first, second, loads = Instance(fmu, loss=0.02), Instance(fmu), loads_at(waves(), 3)
    first.step(5.5, loads)
    saved = first.slave.serializeFMUstate(first.slave.getFMUstate())
    second.slave.setFMUstate(second.slave.deSerializeFMUstate(saved))
    assert second.step(3, loads) == first.step(3, loads)
    with pytest.raises(FMICallException):
        second.slave.deSerializeFMUstate(saved[:-8])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda fmu: fmu.set({"heat": np.nan}),
        lambda fmu: fmu.set({"heat": 1e300}),
        lambda fmu: fmu.set({"loss": 0.03}),
        lambda fmu: fmu.set({"outlet": 1}),
        lambda fmu: fmu.slave.setReal([99], [1]),
        lambda fmu: fmu.slave.getReal([2**32 - 1]),
        lambda fmu: fmu.slave.getString([0]),
        lambda fmu: fmu.slave.doStep(0, -1),
        lambda fmu: fmu.slave.doStep(0, np.inf),
        lambda fmu: fmu.slave.enterInitializationMode(),
    ],
)
def test_a_bad_value_gives_an_error_status_and_changes_nothing(fmu, misuse):
    used, fresh = Instance(fmu), Instance(fmu)
    with pytest.raises(FMICallException, match="status 3"):
        misuse(used)
    assert used.step(2, {}) == fresh.step(2, {})


def test_a_parameter_outside_its_range_is_an_error(fmu):
    with pytest.raises(FMICallException, match="status 3"):
        Instance(fmu, loss=-1)


ODD, METALS = 'p<&"*/ %s é\\', ['st"eel', "*/ copper??/"]


class Block:
    """A vector and a tensor that follow one lagging load, by a metal and a number of fins."""

    def solve(self, mu):
        t = np.arange(mu[ODD].times[-1] + 1)
        rate, y = 0.2 + 0.1 * METALS.index(mu["metal"]) + 0.01 * mu["fins"], [0]
        for u in mu[ODD](t[1:]):
            y.append(y[-1] + rate * (np.log10(mu["gain"]) * u - y[-1]))
        mesh, random = nirb.Mesh.grid(*[np.linspace(0, 1, 3)] * 3), np.random.default_rng(0)
        shapes = {"T": (), "U": (3,), "S": (6,)}
        fields = {
            n: np.multiply.outer(y, random.normal(size=(27, *c))) + 1 for n, c in shapes.items()
        }
        return nirb.Trajectory(mesh, t, point_data=fields)


@functools.cache
def block():
    ranges = {"metal": nirb.Choice(METALS), "fins": nirb.Integer(2, 5), "gain": (2, 200)}
    space = nirb.ParameterSpace(ranges | {ODD: nirb.SignalRange(1, 2, 20, 2)}, log="gain")
    outputs = {"top": "max(T)", "ever": "peak(top)"}
    return nirb.train(Block(), None, nirb.sobol(space, 8), outputs=outputs)


def test_every_kind_of_parameter_and_of_output_and_any_name_come_through(tmp_path):
    texts = [
        "max(mises(S)) / fins",
        "min(principal(S)[2]) + mean(abs(T - mean(T)) ** 1.5)",
        "integral(norm(U) * top) - at(norm(S), 0.3, 0.4, 0.5)",
        "max(norm(grad(T))) * sum(-U[1])",
        "U@0.5,0.25,0.5",
    ]
    constants = {"metal": METALS[1], "fins": 3, "gain": 30.0}
    nirb.export_fmu(block(), tmp_path / "block.fmu", texts, compiler="cc")
    assert validate_fmu(str(tmp_path / "block.fmu")) == []
    instance, twin = (
        Instance(tmp_path / "block.fmu", **constants),
        block().stepper(constants, texts),
    )
    found = instance.step(6, {ODD: 1.5})
    assert found == pytest.approx(twin.step(6, {ODD: 1.5}), rel=1e-9)
    whole = block().predict(constants | {ODD: nirb.Signal([0, 6], [1.5, 1.5])}).trajectory()
    S = whole["S"][-1]
    deviator = (S[:, :3] - S[:, [1, 2, 0]]) ** 2 / 2 + 3 * S[:, 3:] ** 2
    assert found[texts[0]] == pytest.approx(np.sqrt(deviator.sum(axis=1)).max() / 3)
    with pytest.raises(FMICallException):
        Instance(tmp_path / "block.fmu", metal="gold")


def test_a_named_output_over_all_time_is_left_out_with_a_warning():
    with pytest.warns(nirb.NirbWarning, match=r"'ever' cannot be stepped.*left out"):
        twin = block().stepper({"metal": METALS[0], "fins": 2, "gain": 5})
    assert list(twin.outputs) == ["top"]


@pytest.mark.skipif("NIRB_TEST_ZIG" not in os.environ, reason="Zig's first build takes minutes")
def test_zig_builds_for_three_systems(tmp_path):
    nirb.export_fmu(trained("state-space"), path := tmp_path / "tube.fmu")
    with contextlib.closing(zipfile.ZipFile(path)) as archive:
        windows = archive.read("binaries/win64/tube.dll")
        macos = archive.read("binaries/darwin64/tube.dylib")
    assert windows[:2] == b"MZ" and b"fmi2DoStep" in windows
    assert struct.unpack_from(">II", macos) == (0xCAFEBABE, 2)
    for k in range(2):
        processor, _, start, size, _ = struct.unpack_from(">5I", macos, 8 + 20 * k)
        assert struct.unpack_from("<II", macos, start) == (0xFEEDFACF, processor)
        assert b"_fmi2DoStep" in macos[start : start + size]
    loads, twin = loads_at(waves(), 3), trained("state-space").stepper({"loss": 0.03})
    assert Instance(path, loss=0.03).step(9.5, loads) == pytest.approx(twin.step(9.5, loads), 1e-9)


def test_an_export_that_cannot_work_is_refused(tmp_path):
    with pytest.raises(nirb.InputError, match="not found"):
        nirb.export_fmu(trained("state-space"), tmp_path / "a.fmu", compiler="no-such-compiler")
    with pytest.raises(nirb.InputError, match=r"must end in \.fmu"):
        nirb.export_fmu(trained("state-space"), tmp_path / "a.zip")
    assert list(tmp_path.iterdir()) == []
