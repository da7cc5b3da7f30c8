from .counting import RainflowCounter as RainflowCounter
from .counting import rainflow as rainflow
from .crack import CrackGrowth as CrackGrowth
from .curves import SNCurve as SNCurve
from .fleet import scatter_factor as scatter_factor
from .miner import Fatigue as Fatigue
from .model_file import from_table as from_table
