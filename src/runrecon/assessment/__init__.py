"""The rest of the yearly assessment: `from runrecon import assessment`."""

from runrecon.assessment.broods import Brood, brood
from runrecon.assessment.forecasting import Forecast, forecast
from runrecon.assessment.sonar_days import SonarDaily, sonar_daily
from runrecon.assessment.sonar_runs import SonarRuns, sonar_runs
from runrecon.assessment.sonar_strata import SonarRatios, sonar_ratios

__all__ = [
    "Brood",
    "Forecast",
    "SonarDaily",
    "SonarRatios",
    "SonarRuns",
    "brood",
    "forecast",
    "sonar_daily",
    "sonar_ratios",
    "sonar_runs",
]
