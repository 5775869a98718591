"""What the report of a posterior holds, in order."""

from collections.abc import Sequence

from runrecon.reporting.exhibit_sections import exhibit_sections
from runrecon.reporting.fit_page import reproduction
from runrecon.reporting.page import Page, Section
from runrecon.reporting.style import styled
from runrecon.sampling.posterior import Posterior

_FAILURE = "THE SAMPLE IS NOT TO BE RELIED ON. Read the warnings before using any number here."


@styled
def posterior_page(result: Posterior, goal: Sequence[float]) -> Page:
    text = "The estimate is the fit's. Lower and upper are the limits of the 95% credible interval."
    if result.draws.empty:
        subtitle = "Not sampled."
    else:
        subtitle = f"The posterior, from {len(result.draws):,} draws. {result._mixing()}"
    return Page(
        result.fit.title,
        subtitle,
        "" if result.converged else _FAILURE,
        warnings=result.warnings,
        notices=result.notices,
        sections=[
            *exhibit_sections(result.exhibits, goal),
            Section("posterior", "The posterior of each value", text, table=result.posterior),
            reproduction(result.fit, title="To reproduce the fit that the chains started from"),
        ],
        sheets={"posterior": result.posterior} | {name: item.table for name, item in result.exhibits.items()},
    )
