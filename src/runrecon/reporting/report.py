"""A result's report: the page, its figures and the workbook."""

import os
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from runrecon import sensitivity
from runrecon.errors import InputError
from runrecon.reporting.comparison import Comparison
from runrecon.reporting.comparison_page import comparison_page
from runrecon.reporting.excel import workbook
from runrecon.reporting.fit_page import fit_page
from runrecon.reporting.page import Page, render
from runrecon.reporting.posterior_page import posterior_page
from runrecon.reporting.sensitivity_page import sensitivity_page
from runrecon.results.fit import Fit, load
from runrecon.sampling.posterior import Posterior
from runrecon.stock.goal import as_goal
from runrecon.tables.folders import Output, save
from runrecon.tables.sources import Sources, collecting, sources_of
from runrecon.tables.table_result import png
from runrecon.tables.writing import Files

Reportable = Fit | sensitivity.Sensitivity | Comparison | Posterior | str | os.PathLike[str]


def figures(result: Reportable, *, goal: Sequence[float] | None = None) -> dict[str, Figure]:
    """The report's figures by name, as matplotlib figures. The arguments are those of `report`."""
    return _page(result, goal).figures


def report(
    result: Reportable,
    folder: str | os.PathLike[str] | None = None,
    *,
    goal: Sequence[float] | None = None,
    overwrite: bool = False,
) -> Path:
    """Write `report.html`, each of its figures as `report-NAME.png`, and its tables as `report.xlsx`.

    Args:
        result: A fit, a sensitivity analysis, a comparison or a posterior; or the folder of one of the first two.
        folder: Where to write. By default, the result's own folder.
        goal: The escapement goal's ends, in place of those in the fit's settings.
        overwrite: Also replace files that runrecon did not write, or that you have edited; but never an input.

    Returns:
        The path of the page.
    """
    if folder is None:
        if not isinstance(result, str | os.PathLike):
            raise InputError("Give the folder to write the report in.")
        folder = result
    with collecting() as read:
        result = _saved(Path(result)) if isinstance(result, str | os.PathLike) else result
    files, fit = report_files(result, goal), getattr(result, "base", result)
    sources = Sources(read.files | sources_of(result).files, {fit._key} if isinstance(fit, Fit) else set())
    save(folder, Output(sources=sources, report=files), overwrite)
    return Path(folder) / "report.html"


def report_files(result: Reportable, goal: Sequence[float] | None = None) -> Files:
    """Return the content of each of the report's files, by name."""
    page = _page(result, goal)
    images = {name: png(figure) for name, figure in page.figures.items()}
    files: dict[str, str | bytes] = {f"report-{name}.png": image for name, image in images.items()}
    return files | {"report.xlsx": workbook(page), "report.html": render(page, images)}


def _page(result: Reportable, goal: Sequence[float] | None) -> Page:
    if isinstance(result, str | os.PathLike):
        result = _saved(Path(result))
    if isinstance(result, Fit):
        return fit_page(result, as_goal(result.settings["report"]["goal"] if goal is None else goal))
    if isinstance(result, Posterior):
        return posterior_page(result, as_goal(result.fit.settings["report"]["goal"] if goal is None else goal))
    if isinstance(result, sensitivity.Sensitivity):
        return sensitivity_page(result)
    if isinstance(result, Comparison):
        return comparison_page(result)
    raise InputError(
        f"A report is made from a fit, an analysis, a comparison or a folder, not {type(result).__name__}."
    )


def _saved(folder: Path) -> Fit | sensitivity.Sensitivity:
    """Return the result saved in a folder: the later one, if it holds both a fit and an analysis."""
    records = [path for path in (folder / "fit.json", folder / "sensitivity.json") if path.is_file()]
    if not records:
        raise InputError(
            f"{folder} holds no fit.json or sensitivity.json. Give the folder that a fit or analysis wrote."
        )
    latest = max(records, key=lambda path: path.stat().st_mtime)
    return load(folder) if latest.stem == "fit" else sensitivity.load(folder)
