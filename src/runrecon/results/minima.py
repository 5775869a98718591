"""What the results that rest on a fit must pass on from its cross-check."""

from runrecon.fitting.optimum import Optimum


def other_minima(found: Optimum) -> list[str]:
    """Returns the warning that two searches ended at different minima, if the fit has it."""
    return [text for text in found.verdict.warnings if "different minima" in text]
