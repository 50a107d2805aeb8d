"""The file modelDescription.xml."""

from collections.abc import Sequence
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from nirb_core.analysis.fmu.variables import Variable


def model_description(
    identifier: str, guid: str, variables: Sequence[Variable], step: float, error: float
) -> bytes:
    """`step` is the model's own, and `error` its median relative error in h1."""
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=identifier,
        guid=guid,
        description=f"A reduced model. Its fields' median h1 error is about {error:.1e}.",
        generationTool="nirb",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    interface = SubElement(
        root,
        "CoSimulation",
        modelIdentifier=identifier,
        canHandleVariableCommunicationStepSize="true",
        canNotUseMemoryManagementFunctions="true",
        canGetAndSetFMUstate="true",
        canSerializeFMUstate="true",
    )
    SubElement(SubElement(interface, "SourceFiles"), "File", name="twin.c")
    categories = SubElement(root, "LogCategories")
    for name in ("logStatusWarning", "logStatusError"):
        SubElement(categories, "Category", name=name)
    SubElement(
        root, "DefaultExperiment", startTime="0", stopTime=repr(100 * step), stepSize=repr(step)
    )
    SubElement(root, "ModelVariables").extend(map(_variable, range(len(variables)), variables))
    structure = SubElement(root, "ModelStructure")
    outputs, initial = SubElement(structure, "Outputs"), SubElement(structure, "InitialUnknowns")
    for index in (str(k) for k, each in enumerate(variables, 1) if each.causality == "output"):
        # An output changes only in a step, so a loop through the FMU is never algebraic.
        SubElement(outputs, "Unknown", index=index, dependencies="")
        SubElement(initial, "Unknown", index=index)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True))


def _variable(reference: int, variable: Variable) -> Element:
    name, causality, kind, start, low, high, choices = variable
    element = Element(
        "ScalarVariable", name=name, valueReference=str(reference), causality=causality
    )
    value = SubElement(element, kind)
    if causality == "parameter":
        element.set("variability", "fixed")
    if choices:
        element.set("description", f"One of: {', '.join(map(str, choices))}")
    elif causality == "input":
        element.set("description", f"Trained from {low:g} to {high:g}; held over each step")
    if kind == "String":
        value.set("start", choices[0])
    elif causality != "output":
        value.set("start", repr(start))
        if causality == "parameter":
            value.attrib.update(min=repr(low), max=repr(high))
    return element
