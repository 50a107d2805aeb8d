from nirb_burgers import Burgers, Defect, IncrementalPOD, Spline
from nirb_core import ParameterSpace, testing

SPACE = ParameterSpace({"nu": (0.05, 0.15), "amplitude": (0.5, 1.5)})


def test_fine() -> None:
    testing.check_hf_solver(Burgers(), SPACE)


def test_coarse() -> None:
    testing.check_coarse_solver(Burgers(cells=40, steps=20), SPACE)


def test_basis() -> None:
    testing.check_basis_builder(IncrementalPOD())


def test_interpolator() -> None:
    testing.check_time_interpolator(Spline())


def test_rectifier() -> None:
    testing.check_rectifier(Defect())
