"""What follows from a Ricker curve: its reference points, and the figures that goals are set from."""

from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

import runrecon as rr

SHARES = (70, 80, 90)  # Percent of MSY
CERTAINTIES = (0.9, 0.8, 0.7, 0.5)
STEPS = 200
CURVE = ("log_alpha", "beta", "phi", "sigma")


def lambert_w_of_exp(x: Any, xp: ModuleType) -> Any:
    """Return Lambert's W(exp(x)) for x up to 1, to rounding error, by Newton's method on w + log(w) = x."""
    w = xp.log1p(xp.exp(x))
    for _ in range(5):
        w = w * (1 + x - xp.log(w)) / (1 + w)
    return w


def corrected(p: Any) -> Any:
    """Return log(alpha) of the mean recruitment, where `log_alpha` is that of the median."""
    return p.log_alpha + p.sigma**2 / (2 * (1 - p.phi**2))


def has_msy(p: rr.Values) -> Any:
    """Return whether the curve has a peak, and rises above replacement. The formulas hold only then."""
    return (p.beta > 0) & (p.log_alpha > 0)


def reference_points(p: Any, xp: ModuleType) -> dict[str, Any]:
    """Return S_MSY, S_EQ, U_MSY and MSY, with and without the lognormal correction, and S_MAX.

    Yield is greatest where (1 - beta S) alpha exp(-beta S) = 1, so that U = beta S = 1 - W(e / alpha). `xp` is numpy
    for draws of the parameters, or jax.numpy within the report.
    """
    points: dict[str, Any] = {}
    for suffix, log_alpha in ("", p.log_alpha), ("_corrected", corrected(p)):
        left = lambert_w_of_exp(xp.maximum(1 - log_alpha, -300), xp)
        points |= {
            f"S_MSY{suffix}": (1 - left) / p.beta,
            f"S_EQ{suffix}": log_alpha / p.beta,
            f"U_MSY{suffix}": 1 - left,
            f"MSY{suffix}": (1 - left) ** 2 / (left * p.beta),
        }
    return points | {"S_MAX": 1 / p.beta}


def exhibits(p: rr.Values, all_draws: rr.Values, data: Any, c: rr.Values) -> dict[str, rr.Exhibit]:
    kept = has_msy(all_draws)
    if not has_msy(p) or not kept.any():
        return {"reference_points": rr.Exhibit("Reference points", {}, reasons=[_why_none(p)])}
    draws = SimpleNamespace(**{name: all_draws[name][kept] for name in CURVE})
    fitted, drawn = (
        reference_points(values, np) | {name: getattr(values, name) for name in CURVE} for values in (p, draws)
    )
    spawners, recruits = data.observed.values[data.observed.used.all(axis=1)].T
    suffix, log_alpha = ("_corrected", corrected(draws)) if c.corrected else ("", draws.log_alpha)
    grid = _grid(np.clip(1.1 * np.median(drawn[f"S_EQ{suffix}"]), 1.05 * spawners.max(), 3 * spawners.max()))

    def curve(log_alpha: np.ndarray) -> np.ndarray:
        return grid * np.exp(np.minimum(log_alpha[:, None] - draws.beta[:, None] * grid, 300))

    yields = curve(log_alpha) - grid
    chances = {share: np.mean(yields >= share / 100 * drawn[f"MSY{suffix}"][:, None], axis=0) for share in SHARES}
    doubts = _doubts(fitted, drawn, spawners, recruits)
    if not kept.all():
        doubts.append(
            f"In {np.sum(~kept):,} of {kept.size:,} draws, beta or log_alpha is not above zero, so there is no MSY. "
            "The limits and probabilities are from the other draws alone."
        )
    basis = "with" if c.corrected else "without"
    return {
        "reference_points": rr.Exhibit(
            "Reference points",
            {"quantity": list(fitted), "estimate": np.array(list(fitted.values()))}
            | dict(zip(("median", "lower", "upper"), _quantiles(np.column_stack(list(drawn.values()))), strict=True)),
            text="Corrected values are for the mean recruitment, and the others for the median. The 95% limits are "
            "from draws of the parameters, and so follow the skew that the delta method's limits miss.",
            warnings=doubts,
        ),
        "curve": rr.Exhibit(
            "Recruits by escapement",
            {"escapement": grid}
            | _band("median_recruits", curve(draws.log_alpha))
            | {"mean_recruits": np.median(curve(corrected(draws)), axis=0), "replacement": grid},
            text="The band is the curve's 95% interval. Points are broods, with the 95% intervals of their errors.",
            y="Recruits",
            points=_broods(data),
        ),
        "expected_yield": rr.Exhibit(
            "Expected yield by escapement",
            {"escapement": grid} | _band("expected_yield", yields),
            text=f"Recruits less the escapement, {basis} the lognormal correction. The band is a 95% interval.",
            y="Expected yield",
        ),
        "yield_profiles": rr.Exhibit(
            "Probability of nearly the maximum sustained yield",
            {"escapement": grid} | {f"{share}% of MSY": chance for share, chance in chances.items()},
            text=f"That an escapement, kept every year, yields at least this share of MSY, {basis} the correction.",
            y="Probability",
        ),
        "yield_ranges": rr.Exhibit(
            "Escapements that give nearly the maximum sustained yield",
            _ranges(grid, chances),
            text="Between these escapements, the share of MSY is reached with at least this probability.",
        ),
    }


def _why_none(p: rr.Values) -> str:
    """Return the reason that the fitted curve has no MSY."""
    if p.beta <= 0:
        return (
            "Recruits per spawner do not fall as the escapement rises, so the curve has no peak and there is no "
            "S_MSY, whatever the bounds of beta. Add broods, or give beta a lognormal prior from what is known of "
            "the habitat."
        )
    return (
        "The broods do not replace themselves at any escapement, so no yield is sustained and there is no S_MSY, "
        "whatever the bounds of log_alpha. Check the recruits."
    )


def _doubts(
    fitted: dict[str, float], drawn: dict[str, np.ndarray], spawners: np.ndarray, recruits: np.ndarray
) -> list[str]:
    """Return the warnings on the reference points, given them at the fit and over the draws."""
    doubts = []
    residuals = np.log(recruits / spawners) + fitted["beta"] * spawners
    middle = np.median(residuals)
    if residuals[-1] < middle - 3 * 1.4826 * np.median(np.abs(residuals - middle)):
        doubts.append(
            "The last brood has very few recruits. If some ages have yet to return, leave its recruits blank."
        )
    if np.mean(drawn["beta"]) < 2.3 * np.std(drawn["beta"]):
        doubts.append("The broods hardly show density dependence, so the upper limits of S_MSY and S_MAX say little.")
    if not spawners.min() <= fitted["S_MSY"] <= spawners.max():
        doubts.append(
            f"S_MSY is outside the escapements of the complete broods, {spawners.min():,.0f} to "
            f"{spawners.max():,.0f}. It rests on the shape of the curve."
        )
    return doubts


def _grid(top: float) -> np.ndarray:
    """Return escapements from zero to at least `top`, in round steps."""
    step = float(f"{top / STEPS:.1g}")
    return step * np.arange(np.ceil(top / step) + 1)


def _quantiles(values: np.ndarray) -> np.ndarray:
    return np.quantile(values, [0.5, 0.025, 0.975], axis=0)


def _band(name: str, values: np.ndarray) -> dict[str, np.ndarray]:
    """Return the median and the 95% limits over the draws, as three columns."""
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), _quantiles(values), strict=True))


def _broods(data: Any) -> dict[str, Any]:
    """Return the complete broods as a figure's points, with the 95% intervals of their errors."""
    complete = data.observed.used.all(axis=1)
    sd = np.sqrt(np.einsum("yiyi->yi", data.covariance))[complete]
    points = {"brood": np.array(data.observed.rows)[complete]}
    for name, values, margin in zip(("escapement", "recruits"), data.observed.values[complete].T, sd.T, strict=True):
        factor = np.exp(1.96 * margin)
        points |= {name: values, f"{name}_lower": values / factor, f"{name}_upper": values * factor}
    return points


def _ranges(grid: np.ndarray, chances: dict[int, np.ndarray]) -> dict[str, Any]:
    """Return the escapements between which each share of MSY has each certainty. An end beyond the grid is blank."""
    rows = []
    for share, chance in chances.items():
        for certainty in CERTAINTIES:
            within = grid[chance >= certainty]
            if within.size:
                rows.append((f"{share}%", certainty, within[0], within[-1] if within[-1] < grid[-1] else np.nan))
    return {name: [row[i] for row in rows] for i, name in enumerate(("share_of_MSY", "probability", "from", "to"))}
