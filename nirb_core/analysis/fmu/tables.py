"""The file model.h: all that is particular to one model."""

from collections.abc import Iterator, Sequence

from nirb_core.analysis.fmu.formulas import outputs_function
from nirb_core.analysis.fmu.literals import array, number, text
from nirb_core.analysis.fmu.variables import Variable
from nirb_core.method.dynamics.coverage import LARGER
from nirb_core.method.dynamics.recurrence import CONTRACTION, RADIUS
from nirb_core.method.dynamics.samples import Units
from nirb_core.model.stepping.clock import MOST_STEPS, SLACK, STEADY
from nirb_core.model.stepping.formulas import Formula
from nirb_core.model.stepping.twin import FARTHEST, Twin

_TYPES = {"Real": "REAL", "Integer": "INTEGER", "String": "TEXT"}


def model_header(twin: Twin, variables: Sequence[Variable], formulas: Sequence[Formula]) -> str:
    recurrence, decoder = twin.system.recurrence, twin.system.decoder
    readout, bank, units = decoder.readout, decoder.readout.bank, decoder.units
    parameters = [each for each in variables if each.causality == "parameter"]
    monomials = {
        "recurrence_terms": recurrence.terms,
        "recurrence_powers": recurrence.parameter_terms,
        "bank_terms": bank.terms,
        "readout_powers": readout.terms,
    }
    constants = {
        "PARAMETERS": len(parameters),
        "COLUMNS": units.parameter_ends.shape[1],
        "LOADS": len(twin.starts),
        "OUTPUTS": len(formulas),
        "STATES": recurrence.weights.shape[2],
        "LINEAR": recurrence.linear,
        "FILTERS": len(bank.filters),
        "COORDINATES": len(decoder.origin),
        **{name.upper(): terms.shape[1] for name, terms in monomials.items()},
        **{f"{name.upper()}_DEGREE": len(terms) for name, terms in monomials.items()},
        "STEP": units.step,
        "RADIUS": RADIUS,
        "CONTRACTION": CONTRACTION,
        "SLACK": SLACK,
        "STEADY": STEADY,
        "MOST_STEPS": MOST_STEPS,
        "LARGER": LARGER,
        "FARTHEST": FARTHEST,
    }
    arrays = {
        **monomials,
        "recurrence_limits": recurrence.limits,
        "recurrence_weights": recurrence.weights,
        "bank_limits": bank.limits,
        "filters": bank.filters,
        "initial": bank.initial,
        "readout_weights": readout.matrices,
        "origin": decoder.origin,
        "load_centres": units.load_scales[0],
        "load_halves": units.load_scales[1],
    }
    parts = [
        *(f"#define {name} {value!r}\n" for name, value in constants.items()),
        *_variables(variables),
        *_encode(parameters, units),
        *(array(name, values) for name, values in arrays.items()),
        outputs_function(formulas, [each.name for each in variables]),
    ]
    return "".join(parts)


def _variables(variables: Sequence[Variable]) -> Iterator[str]:
    rows = []
    for k, (name, _, kind, start, low, high, choices) in enumerate(variables):
        lists = "NULL, NULL"
        if kind == "String":
            yield f"static const char *const choices{k}[] = {{{', '.join(map(text, choices))}}};\n"
            lists = f"NULL, choices{k}"
        elif choices:
            yield array(f"choices{k}", list(map(float, choices)))
            lists = f"choices{k}, NULL"
        shown = text(name[:100].replace("%", "%%").replace("#", "##"))
        numbers = ", ".join(map(number, (start, low, high)))
        rows.append(f"    {{{shown}, {_TYPES[kind]}, {numbers}, {len(choices)}, {lists}}},\n")
    yield f"static const Variable variables[] = {{\n{''.join(rows)}}};\n"


def _encode(parameters: Sequence[Variable], units: Units) -> Iterator[str]:
    """The function that gives the columns of `ParameterSpace.encode`, in the system's units."""
    columns: list[str] = []
    for k, each in enumerate(parameters):
        values = range(len(each.choices)) if each.type == "String" else each.choices
        columns += [f"(p[{k}] == {number(x)})" for x in values] or [f"p[{k}]"]
    yield "static void encode(const double *p, double *x) {\n"
    rows = zip(columns, units.logarithmic, *units.parameter_scales, strict=True)
    for j, (column, log, centre, half) in enumerate(rows):
        value = f"log({column})" if log else column
        yield f"    x[{j}] = ({value} - ({number(centre)})) / {number(half)};\n"
    yield "}\n"
