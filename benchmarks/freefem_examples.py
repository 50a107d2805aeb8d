"""FreeFem++'s own time-dependent examples, from where they are installed to a validated model.

Debian has them in the package freefem++-doc. Each runs at small settings.
"""

from pathlib import Path
from typing import Any, NamedTuple

from pages import fill
from survey import outcome, report

from nirb_freefem_adapter import FreeFem

EXAMPLES = Path("/usr/share/doc/freefem++/examples")


class Example(NamedTuple):
    """In `set` and `replace`, {p} is the parameter and # the level's entry of `sizes`."""

    script: str
    range: tuple[float, float]
    sizes: tuple[int, int]  # fine, coarse
    record: dict[str, Any]
    set: dict[str, Any]
    replace: dict[str, str]

    def solver(self, level: int) -> FreeFem:
        def sized(table: dict[str, Any]) -> dict[str, Any]:
            size = str(self.sizes[level])
            return {k: v.replace("#", size) if isinstance(v, str) else v for k, v in table.items()}

        changes = {"set": sized(self.set), "replace": sized(self.replace), "record": self.record}
        return FreeFem(EXAMPLES / self.script, timeout=120, **changes)


def saves(fields: Any, time: str, **more: Any) -> dict[str, Any]:
    return {"fields": fields, "time": time, **more}


HILL = "exp(-{p}*((x-0.3)^2 + (y-0.3)^2))"
VELOCITY = {"U": ["u1", "u2"]}
# fmt: off
SURVEY = [
    Example("examples/thermic.edp", (0.1, 1), (8, 2), saves(["v"], "t + dt"),
            {"alpha": "{p}", "T": 1}, {"square(30, 5,": "square(6*#, #,"}),
    Example("examples/Heat.edp", (0.5, 2), (12, 4), saves(["u"], "t + dt", after="kk++"),
            {"kf": "{p}", "T": 1}, {"square(150, 50,": "square(3*#, #,"}),
    Example("examples/convects.edp", (5, 15), (40, 20), saves(["c"], "t", after="c = convect("),
            {"c": HILL}, {"C(100)": "C(#)", "dt = 0.05;": "dt = 3;"}),
    Example("examples/BlackScholes2D.edp", (0.2, 0.4), (12, 6), saves(["u"], "(n + 1)*dt"),
            {"sigmax": "{p}", "m": "#", "dt": 0.04}, {"err=0.001": "err=0.1/#"}),
    Example("examples/NSprojection.edp", (0.01, 0.03), (2, 1),
            saves({"U": ["u", "v"], "p": "p"}, "(n + 1)*dt"), {"nu": "{p}"},
            {"n < 200": "n < 6", "assert(abs(outflux) < 5e-3);": "",
             "a1(20*n) + a2(10*n) + a3(150*n)": "a1(4*#) + a2(2*#) + a3(30*#)",
             "a5(100*n)": "a5(30*#)"}),
    Example("tutorial/thermic-fast.edp", (0.1, 1), (8, 2), saves(["u"], "t + dt", start=0),
            {"alpha": "{p}", "T": 1}, {"square(30,5,": "square(6*#,#,"}),
    Example("tutorial/cavity.edp", (0.01, 0.1), (6, 3), saves(VELOCITY, "(i + 1)*dt"),
            {"nu": "{p}", "Th": "square(#, #)"}, {"i <= 20": "i <= 5"}),
    Example("tutorial/convect.edp", (5, 15), (60, 24), saves(["v"], "t"),
            {"th": "buildmesh(a(#))"}, {"-10*(r2)": "-{p}*r2"}),
    Example("tutorial/convect2.edp", (5, 15), (20, 12),
            saves(["v"], "t", after=["v=convect([u1,u2],-dt,vo);", "A; //"]),
            {"v": HILL}, {"a(35)": "a(#)"}),
    Example("tutorial/convect-apt.edp", (0.15, 0.25), (30, 20), saves(["v"], "t"),
            {"kloop": 1, "nbadap": 2, "tol": "6./#"},
            {"rhill - 0.2": "rhill - {p}", "a(70)": "a(#)"}),
    Example("tutorial/onde.edp", (0.5, 2), (12, 5),
            saves({"u": "u", "V": ["Vx", "Vy"]}, "(i + 1)*dt"), {"N": "#", "dt": 0.01},
            {"um= sin(pi*x)": "um= sin(pi*x^{p})"}),
    Example("tutorial/NSUzawaCahouetChabart.edp", (0.01, 0.03), (5, 3), saves(VELOCITY, "t"),
            {"nu": "{p}", "nn": "#", "T": 0.05, "dt": 0.0125}, {}),
    Example("misc/NSP1P1b.edp", (50, 200), (8, 4), saves(VELOCITY, "(i + 1)*dt", after="   NS;"),
            {"reylnods": "{p}", "nbiter": 1}, {"1./20.,": "1./#,", "i<=50": "i<=5"}),
    Example("misc/Richard.edp", (0.008, 0.012), (16, 10), saves(["h"], "temps"),
            {"Ks": "{p}", "nn": "#"}, {"i<100": "i<4", "nbvx=100000": "err=1./#"}),
    Example("plugin/convect_dervieux.edp", (5, 15), (50, 24),
            saves(["v"], "t + dt", after="v[]= M^-1*rhs[];"),
            {"v": HILL, "dt": 0.05}, {"a(100)": "a(#)"}),
    Example("3d/NSI3d-carac.edp", (0.01, 0.1), (3, 2), saves({"U": ["u1", "u2", "u3"]}, "t"),
            {"nu": "{p}", "nn": "#"}, {"i<10": "i<2"}),
    Example("3dCurve/WaveEquation-new1d.edp", (1000, 1400), (100, 25), saves(["S"], "t + dt"),
            {"c": "{p}", "m": "#", "T": 0.2}, {}),
    Example("3dCurve/elasticstring.edp", (0.5e6, 1e6), (60, 15), saves(["u"], "t"),
            {"young": "{p}", "iMax": 60}, {"Sline(100,": "Sline(#,"}),
    Example("3dSurf/elasticityplate.edp", (0.5e5, 1e5), (8, 3), saves(["u"], "t"),
            {"young": "{p}", "iMax": 15}, {"square3(20,50,": "square3(#,2*#,"}),
]
# fmt: on


def main() -> None:
    outcomes = {e.script: outcome(e.solver(0), e.solver(1), e.range) for e in SURVEY}
    fill("benchmarks.md", "freefem-examples", report(outcomes))


if __name__ == "__main__":
    main()
