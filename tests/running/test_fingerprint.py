"""The key of a solver that is written in a script."""

import os
import subprocess
import sys

import pytest
from running.toy import design, exact, run

from nirb_core import Command, NirbWarning
from nirb_core.running.runner import Runner
from nirb_core.running.store.fingerprint import OpaqueError, fingerprint

SCRIPT = """
import abc, collections, dataclasses, enum, functools, logging, pathlib, re, threading, typing
import attrs, numpy as np, scipy.sparse
from nirb_core import Mesh

SCALE = 1.5
TABLE = {"names": {"x", "y", "z"}, "values": np.arange(3000.0), "rule": re.compile("a+")}
UNUSED = 1
log = logging.getLogger("mine")
Pair = collections.namedtuple("Pair", "left right")

class Scheme(enum.Enum):
    EULER = 1
    HEUN = 2

@attrs.frozen
class Grid:
    n: int = 4

@dataclasses.dataclass
class Step:
    dt: float = 0.25

@functools.cache
def weight(n):
    return weight(n - 1) + 7 if n else SCALE

def source(k):
    return lambda x, power=2: [k * np.sin(y) ** power for y in x]

class Base(abc.ABC):
    order = 11
    @property
    def size(self):
        return self.grid.n + 13
    @staticmethod
    def shift():
        return 17

class Solver(Base):
    def __init__(self):
        self.grid, self.step, self.scheme, self.me = Grid(), Step(), Scheme.EULER, self
        self.f, self.g = source(19), functools.partial(max, 23)
        self.matrix = scipy.sparse.eye_array(29, format="csr")
        self.mesh = Mesh([0, 31], {"line": [[0, 1]]})
        self.rest = Pair(37, pathlib.Path("a")), threading.Lock(), np.random.default_rng(41)
        self.made = dataclasses.make_dataclass("Made", ["x"], namespace={"y": 43})(0)
    def solve(self, mu: typing.Mapping[str, float]):
        log.info("solving")
        return weight(3) * TABLE["values"]

solver = Solver()
"""


def mark(text):
    exec(text, scope := {"__name__": "__main__"})
    return fingerprint(scope["solver"])


def test_it_is_the_same_in_every_process():
    tail = "from nirb_core.running.store.fingerprint import fingerprint; print(fingerprint(solver))"
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", "\n" * seed + SCRIPT + tail],
            env={**os.environ, "PYTHONHASHSEED": str(seed)},
            stdout=subprocess.PIPE,
        )
        for seed in (1, 2)
    ]
    one, two = (process.communicate()[0].strip() for process in processes)
    assert one == two
    assert len(one) == 64


def test_every_edit_that_matters_changes_it():
    edits = [(str(n), "99") for n in (1.5, 0.25, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43)]
    edits += [("+ 7", "- 7"), ("np.sin", "np.cos"), ("power=2", "power=3"), ("int = 4", "int = 5")]
    edits += [("Scheme.EULER", "Scheme.HEUN"), ('"z"', '"w"'), ("a+", "b+"), ("(max", "(min")]
    edits += [("Solver()", "Solver(); TABLE['values'][1500] = 0")]
    marks = {mark(SCRIPT.replace(*edit)) for edit in edits} | {mark(SCRIPT)}
    assert len(marks) == len(edits) + 1
    assert mark(SCRIPT.replace("UNUSED = 1", "UNUSED = 2  # remark\n")) == mark(SCRIPT)


def test_it_follows_the_users_modules_and_a_wrapped_programs_files(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "my_outer.py").write_text("import my_inner")
    command = Command(["sh", "{study_dir}/a.sh"], "u.npz", study_dir=tmp_path)

    def solve(mu):
        import my_outer

        return my_outer, command

    marks = set()
    for name, text in ("my_inner.py", "N = 1"), ("my_inner.py", "N = 2"), ("a.sh", ""):
        (tmp_path / name).write_text(text)
        marks.add(fingerprint(solve))
    assert len(marks) == 3


def test_what_solving_leaves_behind_changes_nothing_but_what_the_user_sets_does(tmp_path):
    class Counting:
        def __init__(self):
            self.n, self.calls = 8, 0

        def solve(self, mu):
            self.calls += 1
            return exact(mu["a"], self.n)

    solver = Counting()
    for n, calls in (8, 2), (8, 2), (9, 4), (9, 4):
        solver.n = n
        with Runner(tmp_path) as runner:
            assert run(runner, solver, design(1, 2)).mesh.n_cells == n
        assert solver.calls == calls


def test_a_solver_that_cannot_be_seen_into_is_never_reused(tmp_path):
    with pytest.raises(OpaqueError, match="globals"):
        fingerprint(lambda mu: globals()["N"])
    values = (n for n in range(1, 9))
    for first in 1, 2:
        with Runner(tmp_path) as runner, pytest.warns(NirbWarning, match="not kept.*generator"):
            runs = run(runner, lambda mu: exact(next(values)), design(1))
            assert (runs[0]["u"] == exact(first)["u"]).all()
