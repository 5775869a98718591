"""The `sample` command."""

import typer

import runrecon
from runrecon.cli.options import Data, Model, Output, Report, Settings, with_sampler
from runrecon.cli.output import claim_folder, default_folder, finish, fitting_message, tell

app = typer.Typer()


@app.command()
@with_sampler
def sample(
    model: Model,
    data: Data = None,
    settings: Settings = None,
    output: Output = None,
    report: Report = False,
    *,
    sampler: "runrecon.Sampler",
) -> None:
    """Draw from the posterior, as ADMB's -mcmc and -mceval do."""
    folder = claim_folder(output or default_folder(model, "sample"), runrecon.Posterior, report=report)
    tell(f"{fitting_message(model, data)}, then sampling ...")
    result = runrecon.sample(model, data, settings, sampler=sampler)
    finish(result, folder, report=report)
    raise typer.Exit(0 if result.converged else 1)
