"""The sections of a ported model as the fields of a template."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from runrecon.admb.conventions import Layout
from runrecon.admb.library.arrays import flat
from runrecon.admb.library.at_estimates import printed_parameters, report_texts, restart_function
from runrecon.admb.library.declared import axes_of
from runrecon.admb.library.evaluation import Section, evaluate
from runrecon.admb.library.replay import FitSections
from runrecon.admb.library.setup_sections import Data, Setup, controls
from runrecon.model.parameters import Parameter
from runrecon.model.quantities import Quantity
from runrecon.model.recording.arrays import Indexed, matching_indices
from runrecon.model.recording.decorator import loops
from runrecon.model.values import Values


def program(
    name: str,
    *,
    parameter_section: Section,
    procedure_section: Section,
    globals_section: Section | None = None,
    top_of_main_section: Section | None = None,
    data_section: Section | None = None,
    initialization_section: Section | None = None,
    preliminary_calcs_section: Section | None = None,
    between_phases_section: Section | None = None,
    report_section: Section | None = None,
    options: str = "",
    numbered: Sequence[str] = (),
    warnings: Sequence[str] = (),
) -> dict[str, Any]:
    """Return the fields of a `Template` that runs these sections as ADMB would.

    Each `_section` argument is that section of the .tpl file, as a function of the model's objects `m`. The report
    section also takes the stream of the .rep file.

    Args:
        name: ADMB's name for the program. Its data are in name.dat by default, and any starts in name.pin.
        options: What the program finds on its command line, such as "-retro 2".
        numbered: The parameters that ADMB prints element by element.
        warnings: What the translation found. Every fit repeats them.
    """
    first = globals_section, top_of_main_section, data_section, initialization_section, parameter_section
    sections = tuple(filter(None, [*first, preliminary_calcs_section]))
    fitting = FitSections(procedure_section, between_phases_section, report_section)
    setup = Setup(name, options, sections, fitting, tuple(numbered), tuple(warnings))

    def objective(p: Values, data: Data, c: Values) -> dict[str, Any]:
        m = data._objects(None)
        with matching_indices():
            evaluate(m, procedure_section, p, data._passes[0])  # type: ignore[arg-type]
        return m._run.components

    def report(p: Values, data: Data, c: Values) -> dict[str, Quantity]:
        m = data._objects(None)
        if m._run.reported:
            with matching_indices():
                evaluate(m, procedure_section, p, data._passes[1], sd_phase=True)  # type: ignore[arg-type]
        return {name: _quantity(m._get(name)) for name in m._run.reported if len(flat(m._get(name)))}

    layout = Layout(
        read=setup.read,
        numbered=numbered,
        strict=False,
        rep=partial(report_texts, name, fitting) if report_section else None,
        _printed=partial(printed_parameters, fitting, parameter_section),
        _restart=partial(restart_function, fitting),
    )
    return {
        "parameters": _parameters,
        "objective": loops(objective),
        "report": loops(report),
        "controls": controls,
        "prepare": setup.prepare,
        "admb": layout,
        "example": f"{name}.dat",
    }


def _parameters(data: Data, c: Values) -> dict[str, Parameter]:
    m = data._objects(0)
    return {name: declared.parameter(m._get(name)) for name, declared in m._run.parameters.items()}


def _quantity(values: Any) -> Quantity:
    axes = axes_of(values)
    return Quantity(values if isinstance(values, Indexed) or not axes else flat(values), *axes)  # type: ignore[arg-type]
