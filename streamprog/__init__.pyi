# What `__init__.py` imports on first use, for type checkers and editors.
from streamprog.consumers.replay.replay import replay as replay
from streamprog.consumers.river_estimator import RulEstimator as RulEstimator
from streamprog.engine.alerts.alert_event import AlertEvent as AlertEvent
from streamprog.engine.alerts.alert_rule import AlertRule as AlertRule
from streamprog.engine.fleet import Fleet as Fleet
from streamprog.engine.model import Model as Model
from streamprog.engine.unit import Unit as Unit
from streamprog.errors import InputError as InputError
from streamprog.errors import StreamprogWarning as StreamprogWarning
from streamprog.evaluation.backtest import backtest as backtest
from streamprog.evaluation.features import features as features
from streamprog.evaluation.smoothing import smooth as smooth
from streamprog.fitting.fit import fit as fit
from streamprog.fitting.guess import guess as guess
from streamprog.formats.stored.model_file import load as load
from streamprog.models.rul.rul import Rul as Rul

__version__: str
