from .errors import ModelError as ModelError
from .files.model_file import load as load
from .models.limit_state import LimitState as LimitState
from .simulation import simulate as simulate
from .statistics.estimate import Estimate as Estimate
from .statistics.intervals import binomial_interval as binomial_interval
from .statistics.intervals import samples_needed as samples_needed
from .variables.common import Beta as Beta
from .variables.common import Exponential as Exponential
from .variables.common import Gamma as Gamma
from .variables.common import LogNormal as LogNormal
from .variables.common import Normal as Normal
from .variables.common import Student as Student
from .variables.common import Uniform as Uniform
from .variables.correlation import Correlation as Correlation
from .variables.empirical import Empirical as Empirical
from .variables.extremes import GEV as GEV
from .variables.extremes import GPD as GPD
from .variables.extremes import Frechet as Frechet
from .variables.extremes import Gumbel as Gumbel
from .variables.extremes import GumbelMin as GumbelMin
from .variables.extremes import Weibull as Weibull
from .variables.mixture import Mixture as Mixture
from .variables.scipy_law import SciPyLaw as SciPyLaw

__version__: str
