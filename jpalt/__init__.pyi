from . import core as core
from .design.assessment import assess_plan as assess_plan
from .design.assessment import expected_information as expected_information
from .io.bundled import list_datasets as list_datasets
from .io.reading import load_dataset as load_dataset
from .io.reading import read_data as read_data
from .model.data import Data as Data
from .model.errors import InputError as InputError
from .model.errors import JpaltWarning as JpaltWarning
from .model.families.burr import BurrXII as BurrXII
from .model.families.burr import ScaledBurrXII as ScaledBurrXII
from .model.families.exponential import Exponential as Exponential
from .model.families.gied import GIED as GIED
from .model.families.gompertz import Gompertz as Gompertz
from .model.families.loglogistic import LogLogistic as LogLogistic
from .model.families.lognormal import LogNormal as LogNormal
from .model.families.weibull import Weibull as Weibull
from .model.lifetime import Lifetime as Lifetime
from .model.model import Model as Model
from .model.plan import Plan as Plan
from .model.scheme import Scheme as Scheme
from .model.targets import Function as Function
from .model.targets import Hazard as Hazard
from .model.targets import Quantile as Quantile
from .model.targets import Reliability as Reliability
from .runtime.simulation import simulate as simulate

__version__: str
