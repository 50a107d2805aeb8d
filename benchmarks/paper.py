"""Regenerate the tables and figures of docs/paper.md: all of them, or the sections named."""

import argparse

import paper_brusselator
import paper_heat
import paper_times
from pages import STORE, fill, table
from paper_cases import CASES, error
from threadpoolctl import threadpool_limits

import nirb_core as nirb


def rectifiers() -> None:
    choices = {
        "`per-step`": nirb.PerStep(),
        "`per-step`, δ = 1e-6": nirb.PerStep(delta=1e-6),
        "`global`": nirb.Global(),
        "`windowed`, our default": nirb.Windowed(),
    }
    columns, variants = [], {name: {"rectifier": each} for name, each in choices.items()}
    for case in CASES:
        options = {"at": [case.test], "basis": nirb.PODGreedy(max_modes=case.modes), "store": STORE}
        comparison = nirb.compare(case.fine, case.coarse, case.points, variants, **options)
        found = [each.cases[0] for each in comparison.values()]
        errors = [found[0].coarse, found[0].plain, *(each.rectified for each in found)]
        columns.append([error(each.h1) for each in errors])
    rows = zip(["Coarse solve", "`none`: plain NIRB", *choices], *columns, strict=True)
    header = ["Rectifier", *(f"{case.name}, N = {case.modes}" for case in CASES)]
    fill("paper.md", "rectifiers", table(header, rows))


SECTIONS = {
    "convergence": paper_heat.convergence,
    "leave-one-out": paper_heat.leave_one_out,
    "modes": paper_heat.modes,
    "brusselator": paper_brusselator.modes,
    "fields": paper_brusselator.fields,
    "rectifiers": rectifiers,
    "times": paper_times.times,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}: choose from {', '.join(SECTIONS)}")
    with threadpool_limits(1):
        for name in names:
            SECTIONS[name]()


if __name__ == "__main__":
    main()
