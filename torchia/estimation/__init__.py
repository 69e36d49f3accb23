"""How a station comes to know the channel: front ends, which make a CSI from what is observed."""

from torchia.estimation.codebooks import TypeI
from torchia.estimation.feedback import LimitedFeedback, csi_from_report
from torchia.estimation.front_ends import EndToEnd, FrontEnd
from torchia.estimation.mixture import MixtureEstimator
from torchia.estimation.observing import observe
from torchia.estimation.pilots import PilotEstimator
from torchia.estimation.prediction import Fit, LinearPredictor
from torchia.estimation.references import LastPilots, Perfect, Statistical
from torchia.estimation.reports import Report, port_order, sgcs
from torchia.estimation.tracker import ChannelTracker
from torchia.estimation.tracker_state import TrackerState
from torchia.estimation.type_two import ETypeII, WithinBits

__all__ = [
    "ChannelTracker",
    "ETypeII",
    "EndToEnd",
    "Fit",
    "FrontEnd",
    "LastPilots",
    "LimitedFeedback",
    "LinearPredictor",
    "MixtureEstimator",
    "Perfect",
    "PilotEstimator",
    "Report",
    "Statistical",
    "TrackerState",
    "TypeI",
    "WithinBits",
    "csi_from_report",
    "observe",
    "port_order",
    "sgcs",
]
