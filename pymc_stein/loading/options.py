"""How a model is to be evaluated at a trace's draws."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pymc_stein.core.inputs.settings import HessianSource, check_choice, check_executor

if TYPE_CHECKING:
    from pymc_stein.graphs.workers import Executor


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """See `stein_thin` for what each field means."""

    check_model: bool = True
    hessian: HessianSource = "auto"
    executor: Executor | None = None
    compile_kwargs: dict[str, Any] | None = None

    def __post_init__(self) -> None:
        check_choice("hessian", self.hessian, HessianSource)
        check_executor(self.executor)
