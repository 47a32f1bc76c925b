"""What weighing found out about the draws, and the warnings that tell the user."""

from dataclasses import dataclass, field

import numpy as np

from pymc_stein.alerts import list_names, log, warn
from pymc_stein.draws.sample import Sample

_UNLESS_INTENDED = "Unless that is intended, check the sampler"


@dataclass(frozen=True)
class SeparateMode:
    """One of several modes."""

    chains: list[int]
    proportion: float
    """Of the draws."""
    probability: float | None
    """Under the posterior; None if it could not be estimated."""

    @property
    def weight(self) -> float:
        """What the mode is given."""
        return self.proportion if self.probability is None else self.probability


@dataclass(frozen=True)
class ModeFindings:
    """Modes whose proportions of the draws could not be taken on trust."""

    each: list[SeparateMode]
    is_sure: bool
    """Whether their probabilities were estimated, and closely."""
    relabelled: bool
    """Whether some seem to differ only in which component is called which."""
    chains_agree: bool = False
    """Whether the proportions were kept only because the chains agree on them."""


@dataclass(frozen=True)
class LargeCorrection:
    """The largest change that the weights made, where independent draws would need less."""

    coordinate: int
    shift: float
    """Of the mean, in the input's sd."""
    stretch: float
    """Of the sd, relative."""
    size_before: float
    size_after: float
    independent_draws: float
    """About how many the chains hold, in the coordinate that mixes worst."""
    explained_by_mixing: bool
    """Whether so few independent draws would be this far off by chance."""


@dataclass
class Findings:
    """All that may bear on whether the result is right."""

    effective_size: float
    supported_size: float
    """The effective size under the full correction, even if the weights stop short of it."""
    fallback: str = ""
    """Why the draws could not be debiased."""
    modes: ModeFindings | None = None
    correction: LargeCorrection | None = None
    too_narrow: float | None = None
    """The draws' width over the posterior's, in a direction where it is too small to repair."""
    disagreement: int | None = None
    """A coordinate in which the chains differ, though not by lying in separate modes."""
    misfit: int | None = None
    """A coordinate in which even the weighted draws are shown not to follow the posterior."""
    skipped_checks: list[str] = field(default_factory=list)
    """What there were too few draws to look for."""
    shows_a_fault: bool = False
    """Whether the run has burn-in, a stuck chain or separate modes, which call for a correction."""
    has_other_target: bool = False
    """Whether the `fallback` is that the draws seem meant to differ from the density."""
    changes_the_run: bool = False
    """Whether the weights do more than take out some of the run's Monte Carlo error."""

    @property
    def leaves_chains_apart(self) -> bool:
        """Whether chains or modes were found to differ, and that was not mended."""
        has_doubtful_modes = self.modes and not (self.modes.is_sure or self.modes.chains_agree)
        return self.disagreement is not None or bool(has_doubtful_modes)

    @property
    def explains_a_high_rhat(self) -> bool:
        """Whether separate modes or burn-in were found."""
        return bool(self.modes or (self.correction and not self.correction.explained_by_mixing))

    @property
    def most_equivalent_draws(self) -> float:
        """No subset is equivalent to more draws than the weighted sample is."""
        return min(self.effective_size, self.supported_size)


def warn_of_stuck_draws(sample: Sample, effect: str) -> None:
    """Name the coordinates and chains that never move; `effect` says what that leads to."""
    if len(sample) == 1:
        return
    if still := [sample.name_coordinate(j) for j in sample.find_constants()]:
        warn(
            f"These coordinates never move and {effect}: {list_names(still)}. "
            "Unless they are meant to be fixed, the sampler is stuck."
        )
    if stuck := [sample.name_chain(sample.chain[rows.start]) for rows in sample.stuck_chains]:
        warn(
            f"These chains never moved, so each holds a single draw: {list_names(stuck)}. "
            "Check their initial values."
        )


def warn_of_findings(findings: Findings, sample: Sample, size: int) -> None:
    """Turn what weighing found into warnings, for a selection of `size` draws."""
    if findings.fallback:
        remedy = _UNLESS_INTENDED if findings.has_other_target else sample.remedy
        warn(
            "The draws are matched as they are, without correcting bias, because "
            f"{findings.fallback}. {remedy}; debias=False asks for this and ends the warning."
        )
    if findings.modes:
        warn(_describe_modes(findings.modes, sample))
    if findings.disagreement is not None:
        warn(
            f"The chains disagree about {sample.name_coordinate(findings.disagreement)}, and "
            "thinning cannot repair that. Sample for longer, or reparameterise."
        )
    if findings.correction:
        warn(_describe_correction(findings.correction, sample))
    if findings.too_narrow is not None:
        warn(
            "The draws are too narrow to repair: in some direction they are at most "
            f"{findings.too_narrow:.0%} as wide as the posterior, so intervals may be too short. "
            "Mean-field ADVI does this, and so do chains that have not mixed. Sample with NUTS, "
            "or for longer."
        )
    elif findings.misfit is not None:
        warn(
            "The draws do not follow the posterior, and weighting did not mend that: the gradient "
            f"in {sample.name_coordinate(findings.misfit)} contradicts them. The result stands "
            "only for these draws, so its intervals may be far off. Variational and Laplace fits "
            "do this. Sample with NUTS, or pass debias=False to match the draws as they are."
        )
    if round(findings.supported_size) < size:
        warn(
            f"The draws cannot support {size} good points: their effective size is "
            f"{findings.supported_size:.0f}. Ask for no more than that, or sample longer or with "
            "a better sampler."
        )
    if findings.skipped_checks:
        log.info("There are too few draws to check for %s.", list_names(findings.skipped_checks))


def warn_of_missed_goal(goal: float, findings: Findings, size: int, reached: float) -> None:
    """Say what the run can give instead of `goal` equivalent draws."""
    warn(
        f"The draws cannot support equivalent_draws={goal:g}: all of them are equivalent to "
        f"{findings.most_equivalent_draws:.0f}, and the {size} kept to {reached:.0f}. "
        "Ask for less, or sample longer."
    )


def _describe_modes(modes: ModeFindings, sample: Sample) -> str:
    found = f"The draws lie in {len(modes.each)} separate modes"
    advice = "Modes that the sampler did not find are still missing."
    if modes.relabelled:
        advice = (
            "Some seem to differ only by relabelling (label switching). That is harmless to "
            "predictions; to read single components, order them in the model."
        )
    elif not modes.is_sure and sample.converged:
        advice = "Run more chains, or longer ones."
    elif not modes.is_sure:
        advice = "Sample longer, or use a sampler that crosses modes, such as SMC."
    if modes.chains_agree:
        return (
            f"{found}. The chains agree on their proportions, so those are kept, but the log "
            "density cannot confirm them. If the draws were pooled or shuffled from chains that "
            "were stuck, the weights may be wrong: pass the chains as they were sampled."
        )
    if modes.each[0].probability is None:
        cause = "the estimates are too noisy"
        if sample.logp is None or np.size(sample.unordered):
            cause = "that needs logp and a model without discrete variables"
        return (
            f"{found}, whose probabilities could not be estimated: {cause}. Each keeps its "
            f"proportion of the draws, so the weights may be wrong. {advice}"
        )
    by_chain = len({tuple(mode.chains) for mode in modes.each}) > 1
    changes = [
        (f"chains {list_names(list(map(sample.name_chain, mode.chains)))}: " if by_chain else "")
        + f"from {mode.proportion:.2f} to {mode.probability:.2f}"
        for mode in modes.each
    ]
    doubt = "" if modes.is_sure else " The estimates are rough, so the weights may be wrong."
    return (
        f"{found} and were reweighted by each mode's estimated probability ({'; '.join(changes)})."
        f"{doubt} {advice}"
    )


def _describe_correction(correction: LargeCorrection, sample: Sample) -> str:
    change = (
        f"a large correction was made: the mean of {sample.name_coordinate(correction.coordinate)} "
        f"moved by {correction.shift:+.2f} sd and its spread by {correction.stretch:+.0%}"
    )
    # It can rise, when the draws that are dropped are a few that were repeated many times.
    before = round(correction.size_before)
    after = round(correction.size_after)
    change += f", and the effective size fell from {before} to {after}." if after < before else "."
    if correction.explained_by_mixing:
        return (
            f"The chains mix slowly, so {change} Their autocorrelation explains it: they hold "
            f"at most about {correction.independent_draws:.0f} independent draws. Sample for "
            "longer, or reparameterise."
        )
    return (
        f"The draws look biased and {change} Expect this of burn-in or an approximate sampler. "
        "Otherwise check that this is the model that was sampled, or pass debias=False."
    )
