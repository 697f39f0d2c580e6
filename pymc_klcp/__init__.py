"""Online change-point monitoring for PyMC models, after Rigat and Smith (2009)."""

from . import datasets, families, transfer
from .detection.statistic import kl_statistic
from .distributions import RenewalNetwork
from .errors import DataError, ModelError, MonitorWarning
from .monitor import SequentialKLMonitor
from .options import PAPER
from .plots.changes import plot_transfer
from .plots.diagnostics import plot_calibration, plot_kl, plot_null
from .plots.fleet import plot_streams
from .plots.forecast import plot_forecast
from .plots.hindsight import plot_hindsight
from .plots.impact import plot_impact
from .plots.series import plot_monitor, plot_parameters
from .records import ChangePoint, Step
from .tools.against_fit import kl_test
from .tools.alarm_rates import alpha_for, alpha_sensitivity, plot_alpha_sensitivity, simulate_alarms
from .tools.backtests import backtest
from .tools.fleet.streams import run_streams
from .transfer import MomentMatch, Restart

__version__ = "0.4.0"

__all__ = [
    "PAPER",
    "ChangePoint",
    "DataError",
    "ModelError",
    "MomentMatch",
    "MonitorWarning",
    "RenewalNetwork",
    "Restart",
    "SequentialKLMonitor",
    "Step",
    "alpha_for",
    "alpha_sensitivity",
    "backtest",
    "datasets",
    "families",
    "kl_statistic",
    "kl_test",
    "plot_alpha_sensitivity",
    "plot_calibration",
    "plot_forecast",
    "plot_hindsight",
    "plot_impact",
    "plot_kl",
    "plot_monitor",
    "plot_null",
    "plot_parameters",
    "plot_streams",
    "plot_transfer",
    "run_streams",
    "simulate_alarms",
    "transfer",
]
