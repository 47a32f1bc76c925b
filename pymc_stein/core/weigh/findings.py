"""What weighing the draws found out about them. `notices` puts it into words."""

from dataclasses import dataclass, field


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
        return self.disagreement is not None or bool(
            self.modes and not (self.modes.is_sure or self.modes.chains_agree)
        )

    @property
    def explains_a_high_rhat(self) -> bool:
        """Whether separate modes or burn-in were found."""
        return bool(self.modes or (self.correction and not self.correction.explained_by_mixing))

    @property
    def most_equivalent_draws(self) -> float:
        """No subset is equivalent to more draws than the weighted sample is."""
        return min(self.effective_size, self.supported_size)
