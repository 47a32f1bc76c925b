"""Let a library's own predictive call draw its noise as this package does."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, update_wrapper
from pkgutil import resolve_name
from typing import Any

import pymc as pm

from pymc_stein.alerts import Attempt, describe_error, warn
from pymc_stein.model.adapters import Adapter
from pymc_stein.predictive import sample_posterior_predictive
from pymc_stein.predictive.blocks import is_in_scope, note_call, open_scope
from pymc_stein.predictive.failures import log_unbalanced
from pymc_stein.predictive.levels import read_seed


@contextmanager
def balanced_noise() -> Iterator[None]:
    """Within the block, PyMC's and the libraries' posterior predictive calls get balanced noise.

    ``pm.sample_posterior_predictive`` is then :func:`sample_posterior_predictive`, which covers
    pymc-marketing and pymc-extras. Bambi's ``predict`` is covered too. Each library keeps its own
    handling of new data, scales and groups. Other threads and tasks are not affected, blocks may
    overlap, and all is as before afterwards.

    Warns
    -----
    SteinWarning
        If no predictive call reached the block.

    See Also
    --------
    sample_posterior_predictive : The call itself, for a PyMC model of your own.

    Examples
    --------
    >>> import pymc as pm, pymc_stein
    >>> with pm.Model() as model:
    ...     y = pm.Normal("y", pm.Normal("mu"), observed=[0.3, 1.1, 0.8])
    ...     thinned = pm.stein_thin(pm.sample(500, chains=2, random_seed=1, progressbar=False))
    >>> with pymc_stein.balanced_noise():
    ...     result = pm.sample_posterior_predictive(thinned, model)  # as a library would call it
    >>> noise = result.posterior_predictive["y"] - thinned.posterior["mu"]
    >>> bool(abs(noise.mean()) < 0.001)
    True
    """
    with _replacements, open_scope() as scope:
        yield
    if not scope.is_reached:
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
        self._scopes = 0
        self._originals: dict[tuple[Any, str], Any] = {}

    def __enter__(self) -> None:
        with self._lock:
            self._scopes += 1
            self._replace(pm, "sample_posterior_predictive", _Forwarder)
            for adapter in Adapter.__subclasses__():
                if hasattr(module := sys.modules.get(adapter.drawing_module or ""), "pm"):
                    self._replace(module, "pm", partial(_PyMCWithBalancedDraw, adapter.library))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._scopes -= 1
            while self._originals and not self._scopes:
                (module, name), original = self._originals.popitem()
                setattr(module, name, original)

    def _replace(self, module: Any, name: str, wrap: Callable[[Any], Any]) -> None:
        if (module, name) not in self._originals:
            self._originals[module, name] = original = getattr(module, name)
            setattr(module, name, wrap(original))


_replacements = _Replacements()


class _Forwarder:
    """Stands in for PyMC's function. Another process, which is in no block, gets PyMC's own."""

    def __init__(self, original: Callable[..., Any]) -> None:
        update_wrapper(self, original)
        self._original = original

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        call = sample_posterior_predictive if is_in_scope() else self._original
        return call(*arguments, **options)

    def __reduce__(self) -> tuple:
        return resolve_name, ("pymc:sample_posterior_predictive",)


class _PyMCWithBalancedDraw:
    """PyMC, but for `draw`, to which a library gives its response over (chain, draw, ...)."""

    def __init__(self, library: str, pymc: Any) -> None:
        self._library = library
        self._pymc = pymc

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pymc, name)

    def draw(self, response: Any, *arguments: Any, random_seed: Any = None, **options: Any) -> Any:
        if is_in_scope() and not arguments and not options:
            note_call()
            # If the fault is the model's, PyMC raises it too.
            with Attempt(f"Balancing {self._library}'s response", NotImplementedError) as drawing:
                from pymc_stein.predictive.simulate import draw_balanced

                return draw_balanced(response, read_seed(random_seed))
            log_unbalanced([f"{self._library}'s response ({describe_error(drawing.error)})"])
        return self._pymc.draw(response, *arguments, random_seed=random_seed, **options)
