"""A linear normal model in three forms, and its exact answers from NumPy alone.

    level[t] = a + b[1] x[t] + u[t]                 u[t] ~ Normal(0, 0.4), if there are random effects
    y[t] ~ Normal(level[t], 0.5)
    w[t] ~ Normal(level[t] + d + b[3] x[t], 0.5)
    z[t] ~ Normal(level[t] + c + b[2] x[t], sd_z)

Every SD is known, so the objective is quadratic: weighted least squares gives the estimates, their covariance and each
profile, and the Laplace approximation is exact.
"""

import functools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import runrecon as rr

DATA = pd.DataFrame(
    {
        "Year": range(2001, 2007),
        "y": [5.3, 4.9, 6.1, 5.6, 6.6, 6.2],
        "w": [5.1, np.nan, 6.4, 5.5, 7.1, 6.9],
        "z": [6.2, 6.6, 8.1, 7.4, 9.3, 9.2],
    }
)
SD, SD_Z, SD_U = 0.5, 0.7, 0.4
PRIOR = {"distribution": "normal", "mean": 0.2, "sd": 0.3}
HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)


def covariate(year):
    return (np.asarray(year) - 2000) / 4


@functools.cache
def template(loops, effects):
    def prepare(table, c):
        return {"counts": table.observations(["y", "w"]), "survey": table.observations(["z"])}

    def parameters(data, c):
        blocks = {name: rr.Parameter(start=0) for name in "acd"} | {"b": rr.Parameter([1, 2, 3], start=0)}
        if effects:
            blocks["u"] = rr.Parameter(data["counts"].rows, start=0, random=True)
        return blocks

    def terms(p, data, c, counts, survey):
        result = {"counts": rr.normal(data["counts"], counts, SD), "survey": rr.normal(data["survey"], survey, c.sd_z)}
        if effects:
            result["effects"] = rr.normal(p.u, 0.0, SD_U)
        return result

    def quantities(p, data, level, gap):
        """The observations are reported too, so that a bootstrap shows each data set that it drew."""
        years = data["counts"].rows
        seen = {name: rr.Quantity(block.filled, years, block.projects, show="value") for name, block in data.items()}
        return {"level": rr.Quantity(level, years), "gap": rr.Quantity(gap), **seen}

    def level_by_arrays(p, data):
        return p.a + p.b[0] * covariate(data["counts"].rows) + (p.u if effects else 0.0)

    def objective_by_arrays(p, data, c):
        level, x = level_by_arrays(p, data)[:, None], covariate(data["counts"].rows)[:, None]
        return terms(p, data, c, level + np.array([0, 1]) * (p.d + p.b[2] * x), level + p.c + p.b[1] * x)

    def report_by_arrays(p, data, c):
        return quantities(p, data, level_by_arrays(p, data), p.c + p.b[1])

    def level_by_loops(p, years):
        level = rr.zeros(years)
        for year in years:
            level[year] = p.a + p.b[1] * (year - 2000) / 4
            if effects:
                level[year] += p.u[year]
        return level

    @rr.loops
    def objective_by_loops(p, data, c):
        years = data["counts"].rows
        level, counts, survey = level_by_loops(p, years), rr.zeros(years, range(2)), rr.zeros(years, range(1))
        for year in years:
            counts[year, 0] = level[year]
            counts[year, 1] = level[year] + p.d + p.b[3] * (year - 2000) / 4
            survey[year, 0] = level[year] + p.c + p.b[2] * (year - 2000) / 4
        return terms(p, data, c, counts, survey)

    @rr.loops
    def report_by_loops(p, data, c):
        return quantities(p, data, level_by_loops(p, data["counts"].rows), p.c + p.b[2])

    return rr.Template(
        index="Year",
        columns=[rr.Columns(["y", "w", "z"], "measurement")],
        controls=lambda table: {"sd_z": rr.Control(default=SD_Z)},
        prepare=prepare,
        parameters=parameters,
        objective=objective_by_loops if loops else objective_by_arrays,
        report=report_by_loops if loops else report_by_arrays,
    )


TPL = """DATA_SECTION
  init_number sd_z
  init_matrix seen(2001,2006,1,3)
PARAMETER_SECTION
  init_number a
  init_number c
  init_number d
  init_vector b(1,3)
  random_effects_vector u(2001,2006) // effects
  sdreport_vector level(2001,2006)
  sdreport_number gap
  objective_function_value f
PROCEDURE_SECTION
  for (int t = 2001; t <= 2006; t++) {
    double x = (t - 2000) / 4.0;
    level(t) = a + b(1) * x;
    level(t) += u(t); // effects
    f += log(0.4) + 0.5 * log(2 * M_PI) + 0.5 * square(u(t) / 0.4); // effects
    f += log(0.5) + 0.5 * square((seen(t,1) - level(t)) / 0.5);
    if (seen(t,2) > 0) f += log(0.5) + 0.5 * square((seen(t,2) - level(t) - d - b(3) * x) / 0.5);
    f += log(sd_z) + 0.5 * square((seen(t,3) - level(t) - c - b(2) * x) / sd_z);
  }
  gap = c + b(2);
"""


def write_tpl(folder, effects):
    """Returns the paths of the model and its data, as ADMB would have them."""
    lines = [line for line in TPL.splitlines() if effects or not line.endswith("// effects")]
    (folder / "linear.tpl").write_text("\n".join(lines) + "\n")
    (folder / "linear.dat").write_text(
        f"{SD_Z}\n" + DATA.fillna(-1).iloc[:, 1:].to_csv(sep=" ", header=False, index=False)
    )
    return folder / "linear.tpl", folder / "linear.dat"


@dataclass(frozen=True)
class Exact:
    """The model as rows of a weighted regression on the parameters that are free.

    Attributes:
        effects: The model has u.
        prior: Each free element of b has PRIOR.
        random: The blocks that are integrated out.
        ties: The leader of each follower.
        fixed: Values by name.
        upper: At most one upper bound, by name.
        weights: By project.
    """

    effects: bool = False
    prior: bool = False
    random: str = ""
    ties: dict = field(default_factory=dict)
    fixed: dict = field(default_factory=dict)
    upper: dict = field(default_factory=dict)
    weights: dict = field(default_factory=dict)
    sd_z: float = SD_Z
    data: pd.DataFrame = field(default_factory=DATA.copy)

    @functools.cached_property
    def names(self):
        return ["a", "c", "d", "b[1]", "b[2]", "b[3]", *(f"u[{year}]" for year in self.data["Year"] if self.effects)]

    @functools.cached_property
    def free(self):
        return [name for name in self.names if name not in self.ties and name not in self.fixed]

    @functools.cached_property
    def is_random(self):
        return np.array([name[0] in self.random for name in self.free])

    @functools.cached_property
    def forms(self):
        """Each parameter and reported value, as its coefficients on the free parameters and then on 1."""
        forms, unit = {}, np.eye(len(self.free) + 1)
        for name in self.names:
            leader = self.ties.get(name, name)
            forms[name] = unit[-1] * self.fixed[leader] if leader in self.fixed else unit[self.free.index(leader)]
        for year in self.data["Year"]:
            forms[f"level[{year}]"] = forms["a"] + forms["b[1]"] * covariate(year) + forms.get(f"u[{year}]", 0)
        return forms | {"gap": forms["c"] + forms["b[2]"]}

    @functools.cached_property
    def rows(self):
        """A row for each normal density in the objective. Those of observations have a project."""
        rows, forms = [], self.forms
        for year, y, w, z in self.data.itertuples(index=False):
            level, x = forms[f"level[{year}]"], covariate(year)
            rows.append(("counts", "y", year, level, y, SD))
            rows.append(("counts", "w", year, level + forms["d"] + forms["b[3]"] * x, w, SD))
            rows.append(("survey", "z", year, level + forms["c"] + forms["b[2]"] * x, z, self.sd_z))
            if self.effects:
                rows.append(("effects", "", year, forms[f"u[{year}]"], 0.0, SD_U))
        for name in self.free:
            if self.prior and name[0] == "b":
                rows.append(("prior on b", "", 0, forms[name], PRIOR["mean"], PRIOR["sd"]))
        table = pd.DataFrame(rows, columns=["component", "project", "year", "form", "target", "sd"]).dropna()
        return table.assign(weight=[self.weights.get(project, 1.0) for project in table["project"]])

    @functools.cached_property
    def design(self):
        return np.stack(self.rows["form"])

    @functools.cached_property
    def precision(self):
        return (self.rows["weight"] / self.rows["sd"] ** 2).to_numpy()

    @functools.cached_property
    def hessian(self):
        return self.design[:, :-1].T * self.precision @ self.design[:, :-1]

    def _constrained(self, held):
        """Returns the least point with these values held, followed by a 1; and its covariance."""
        forms = np.reshape([self.forms[name] for name, _ in held], (len(held), len(self.free) + 1))
        system = np.block([[self.hessian, forms[:, :-1].T], [forms[:, :-1], np.zeros((len(held), len(held)))]])
        pull = self.design[:, :-1].T * self.precision @ (self.rows["target"] - self.design[:, -1])
        inverse, size = np.linalg.inv(system), len(self.free)
        point = inverse[:size] @ np.append(pull, [value for _, value in held] - forms[:, -1])
        return np.append(point, 1), inverse[:size, :size]

    def solve(self, held=(), bounded=True):
        """Returns the answers, with the (name, value) pairs in `held` as constraints."""
        point, covariance = self._constrained(held)
        active = [(name, end) for name, end in self.upper.items() if bounded and self.forms[name] @ point > end + 1e-9]
        if active:
            point, covariance = self._constrained([*held, *active])
        on_bound = sum((self.forms[name][:-1] for name, _ in active), np.zeros(len(self.free))) != 0
        rows = self.rows.assign(fitted=self.design @ point)
        nll = 0.5 * ((rows["target"] - rows["fitted"]) / rows["sd"]) ** 2 + np.log(rows["sd"])
        nll = rows["weight"] * nll + HALF_LOG_2PI * (rows["project"] == "")
        components = nll.groupby(rows["component"]).sum().to_dict()
        if self.is_random.any():
            inner = self.hessian[np.ix_(self.is_random, self.is_random)]
            components["(Laplace)"] = 0.5 * np.linalg.slogdet(inner)[1] - len(inner) * HALF_LOG_2PI
        values, se = {}, {}
        for name, form in self.forms.items():
            values[name], slope = form @ point, form[:-1]
            variance = abs(slope @ covariance @ slope)  # That of a held value is zero, but for rounding.
            se[name] = np.sqrt(variance) if slope.any() and not slope[on_bound].any() else np.nan
        return Answers(sum(components.values()), components, values, se, covariance, on_bound, rows)

    def aic(self):
        """Returns the AIC, from the marginal density of the observations; NaN if a prior is a penalty."""
        if self.prior and "b" not in self.random:
            return np.nan
        point = np.array([*(self.solve().values[name] for name in self.free), 1])
        mean, covariance = self.sampling_distribution(point)
        errors = self.rows.query("project != ''")["target"].to_numpy() - mean
        deviance = errors @ np.linalg.solve(covariance, errors) + np.linalg.slogdet(2 * np.pi * covariance)[1]
        # An effect that is fixed has a density in the objective, and so has each further member of a tied group.
        return deviance + 2 * self._mass_of_effects(point) + 2 * np.sum(~self.is_random)

    def _effects_given(self, point):
        """Returns the point with the random effects at the mean of their distribution, and their covariance."""
        chosen, own = np.append(self.is_random, False), (self.rows["project"] == "").to_numpy()
        weighted = self.design[own][:, chosen].T * self.precision[own]
        covariance, point = np.linalg.inv(weighted @ self.design[own][:, chosen]), np.where(chosen, 0.0, point)
        point[chosen] = covariance @ weighted @ (self.rows["target"][own] - self.design[own] @ point)
        return point, covariance

    def _mass_of_effects(self, point):
        """Returns the negative log of the integral of the terms on effects, which is 0 if they make a density."""
        (point, covariance), own = self._effects_given(point), self.rows.query("project == ''")
        fitted = self.design[(self.rows["project"] == "").to_numpy()] @ point
        least = np.sum(0.5 * ((own["target"] - fitted) / own["sd"]) ** 2 + np.log(own["sd"]) + HALF_LOG_2PI)
        return least - 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]

    def sampling_distribution(self, point):
        """Returns the mean and covariance of the observations, over new random effects and new errors."""
        (point, covariance), seen = self._effects_given(point), (self.rows["project"] != "").to_numpy()
        loadings = self.design[seen][:, np.append(self.is_random, False)]
        return self.design[seen] @ point, loadings @ covariance @ loadings.T + np.diag(self.rows["sd"][seen] ** 2)


@dataclass(frozen=True)
class Answers:
    objective: float
    components: dict
    values: dict
    se: dict  # NaN for what is fixed, or moves with a parameter on its bound
    covariance: np.ndarray  # Of the free parameters
    on_bound: np.ndarray
    rows: pd.DataFrame
