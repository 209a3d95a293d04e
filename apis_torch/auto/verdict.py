"""What learning has to tell the user: doubts about the optimum, and what would help."""

from apis_torch.auto.state import AutoState
from apis_torch.controllers.controller import Controller
from apis_torch.controllers.with_basis import BasisController
from apis_torch.guides.neural import MOST_STATES
from apis_torch.problem.findings import Finding
from apis_torch.problem.problem import Problem

_GROSS = 2.0  # a strain that is worth a word even if a filter has kept track

_LOCAL_OPTIMUM = (
    "The best path that was found needs far more noise, or leaves far larger residuals, than the "
    "model allows, and searches from other paths ended elsewhere or never settled. It may be a "
    "local optimum, which the error bars cannot show; or the model does not suit the data. Give "
    "the model more noise or better parameters, narrow its start, or smooth a shorter stretch."
)
_MISFIT = (
    "The data need far more noise, or leave far larger residuals, than the model allows. The "
    "result is that of the model as it is written: check its parameters and units, or fit them."
)
_NO_GRADIENT = (
    "observation() has no gradient with respect to x, so the guides were found from differences. "
    "The result stays exact, but torch's own functions would make it quicker and more precise."
)


def learning_findings(state: AutoState, controller: Controller) -> dict[int, list[Finding]]:
    """A filter that keeps track, or a network, looks everywhere; a linearisation only nearby."""
    unsure = state.rugged and state.filter_lost and controller.cost_to_go is None
    findings = {}
    for series, strain in enumerate(state.strain):
        findings[series] = [] if state.has_gradients else [Finding(_NO_GRADIENT)]
        if unsure and strain > 1.0:
            findings[series].append(Finding(_LOCAL_OPTIMUM, grave=True))
        elif strain > (1.0 if state.filter_lost else _GROSS) and not state.rugged:
            findings[series].append(Finding(_MISFIT))
    return findings


def advice(problem: Problem, state: AutoState, controller: Controller, resample: bool) -> str:
    """For weights that turn out poor."""
    if not resample and state.final_stops:
        return "Allow resample=True, or raise particles."
    if max(state.strain, default=0.0) > 1:
        return "The data are unlikely under this model: fit it, give it noise, or raise particles."
    tried = controller.may_turn_neural or isinstance(controller, BasisController)
    if not tried and problem.states <= MOST_STATES:
        return "Use controller='auto', or raise particles."
    if state.filter_lost and problem.points < 3 * len(problem.rows) / problem.batch:
        return "The rows are sharp beside one step's noise: lower dt, or raise particles."
    return "Raise particles."
