"""From tower and sonar counts to escapement, after Matter and Tyers (2019): `from runrecon import counts`."""

from runrecon.counts.bayes.length_priors import LengthPriors, length_priors
from runrecon.counts.bayes.species_priors import SpeciesPriors, species_priors
from runrecon.counts.boats import Boat, boat
from runrecon.counts.carcasses import Composition, composition
from runrecon.counts.run_timing import Timing, timing
from runrecon.counts.seasons import Season, season
from runrecon.counts.sonar import Mixture, mixture
from runrecon.counts.towers import Tower, tower

__all__ = [
    "Boat",
    "Composition",
    "LengthPriors",
    "Mixture",
    "Season",
    "SpeciesPriors",
    "Timing",
    "Tower",
    "boat",
    "composition",
    "length_priors",
    "mixture",
    "season",
    "species_priors",
    "timing",
    "tower",
]
