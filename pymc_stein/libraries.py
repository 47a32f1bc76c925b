"""Let a library's own predictive call draw its noise as this package does."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any

import pymc as pm

from pymc_stein.alerts import warn
from pymc_stein.fallbacks import Attempt, reason
from pymc_stein.model.adapters.lookup import adapters
from pymc_stein.predictive import sample_posterior_predictive
from pymc_stein.predictive.failures import log_unbalanced
from pymc_stein.predictive.scenarios.blocks import is_in_block, note_call, open_block


@contextmanager
def balanced_noise() -> Iterator[None]:
    """Within the block, posterior predictive draws get balanced noise, and one seed is one noise.

    ``pm.sample_posterior_predictive`` is then :func:`sample_posterior_predictive`, which covers
    pymc-marketing and pymc-extras. Bambi's ``predict`` is covered too. Each library keeps its own
    handling of new data, scales and groups. Other threads are not affected, blocks may nest, and
    all is as before afterwards.

    Calls with the same ``random_seed`` share the noise of each variable that has the same name and
    shape, so that it cancels in the difference between two scenarios. For that the block remembers
    8 bytes an outcome, up to 512 MiB. The first call gives what it gives alone.

    Warns
    -----
    SteinWarning
        If no predictive call reached the block, or if scenarios could not share their noise.

    See Also
    --------
    sample_posterior_predictive : The call itself, for a PyMC model of your own.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     effect = pm.Normal("slope") * pm.Data("dose", [0.0, 1.0, 2.0])
    ...     y = pm.Normal("y", effect, observed=[0.3, 1.1, 1.8])
    ...     thinned = pm.stein_thin(pm.sample(500, chains=2, random_seed=1, progressbar=False))
    >>> raised = pm.do(model, {"dose": [1.0, 2.0, 3.0]})
    >>> with pymc_stein.balanced_noise():
    ...     before = pm.sample_posterior_predictive(thinned, model, random_seed=1)
    ...     after = pm.sample_posterior_predictive(thinned, raised, random_seed=1)
    >>> gain = after.posterior_predictive["y"] - before.posterior_predictive["y"]
    >>> bool(abs(gain - thinned.posterior["slope"]).max() < 1e-9)  # the noise has cancelled
    True
    """
    with _replacements, open_block() as block:
        yield
    if not block.is_reached:
        warn(
            "Nothing in this balanced_noise block was balanced, as no posterior predictive call "
            "reached it. Prior predictive calls are not covered. If a library predicted there, it "
            "may have imported PyMC's function by name, or drawn in another thread or process. "
            "Pass its model to pymc_stein.sample_posterior_predictive instead."
        )


class _Replacements:
    """The names belong to the process, so they stay replaced while any thread has a block open."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks = 0
        self._originals: dict[tuple[Any, str], Any] = {}

    def __enter__(self) -> None:
        with self._lock:
            self._blocks += 1
            self._replace(pm, "sample_posterior_predictive", _predictive_or)
            for adapter in adapters():
                if hasattr(module := sys.modules.get(adapter.drawing_module or ""), "pm"):
                    self._replace(module, "pm", partial(_PyMCWithBalancedDraw, adapter.library))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            while self._originals and not self._blocks:
                (module, name), original = self._originals.popitem()
                setattr(module, name, original)

    def _replace(self, module: Any, name: str, wrap: Callable[[Any], Any]) -> None:
        if (module, name) not in self._originals:
            self._originals[module, name] = original = getattr(module, name)
            setattr(module, name, wrap(original))


_replacements = _Replacements()


def _predictive_or(original: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(original)
    def call(*arguments: Any, **options: Any) -> Any:
        return (sample_posterior_predictive if is_in_block() else original)(*arguments, **options)

    return call


class _PyMCWithBalancedDraw:
    """PyMC, but for `draw`, to which a library gives its response over (chain, draw, ...)."""

    def __init__(self, library: str, pymc: Any) -> None:
        self._library = library
        self._pymc = pymc

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pymc, name)

    def draw(self, response: Any, *arguments: Any, random_seed: Any = None, **options: Any) -> Any:
        if is_in_block() and not arguments and not options:
            note_call()
            # If the fault is the model's, PyMC raises it too.
            with Attempt(f"Balancing {self._library}'s response", NotImplementedError) as drawing:
                from pymc_stein.predictive.arrays_of_draws import draw_balanced

                return draw_balanced(response, random_seed)
            log_unbalanced([f"{self._library}'s response ({reason(drawing.error)})"])
        return self._pymc.draw(response, *arguments, random_seed=random_seed, **options)
