"""A caller's plugin, wrapped so that its faults and its bad results are reported under its name."""

from collections.abc import Callable, Generator, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any

from astrozogy._common.errors import AstrozogyError
from astrozogy._common.hooks import NoiseTerm, reporting_errors_of
from astrozogy._read.psfs import as_psf
from astrozogy._register.registration import Registration


@dataclass(frozen=True, eq=False)
class Guard:
    """Stands between pluggy and one plugin's implementation of one hook."""

    plugin: str
    hook: str
    function: Callable[..., Any]
    #: The plugin's name by the `id` of each noise term. The guards of a job share it.
    authors: dict[int, str] = field(repr=False)

    def implementation(self, options: Any) -> Callable[..., Any]:
        """Return a function with the arguments and pluggy options of the plugin's own."""

        def plain(*arguments: Any) -> Any:
            with reporting_errors_of(self.plugin, self.hook):
                return self._checked(self.function(*arguments))

        def wrapper(*arguments: Any) -> Generator[None, Any, Any]:
            # Errors of the plugins that it wraps pass through under their own names.
            with reporting_errors_of(self.plugin, self.hook, passing=AstrozogyError):
                return self._checked_all((yield from self.function(*arguments)))

        def old_style_wrapper(*arguments: Any) -> Generator[None, Any, None]:
            with reporting_errors_of(self.plugin, self.hook):
                next(steps := self.function(*arguments))
            outcome = yield
            try:
                with reporting_errors_of(self.plugin, self.hook, passing=AstrozogyError):
                    with suppress(StopIteration):
                        steps.send(outcome)
                        raise RuntimeError("it yields twice")
                    if outcome.exception is None:
                        outcome.force_result(self._checked_all(outcome.get_result()))
            except Exception as error:
                # Pluggy does not let this kind of wrapper raise.
                outcome.force_exception(error)

        if options.get("hookwrapper"):
            return wraps(self.function)(old_style_wrapper)
        return wraps(self.function)(wrapper if options.get("wrapper") else plain)

    def _checked_all(self, result: Any) -> Any:
        """Check what a wrapper returns, which for noise terms is every plugin's list."""
        if self.hook == "astrozogy_noise_terms":
            return [self._checked(terms) or [] for terms in result]
        return self._checked(result)

    def _checked(self, result: Any) -> Any:
        """Return a hook's result in the form that later steps rely on."""
        if result is None:
            return None
        if self.hook == "astrozogy_estimate_psf":
            return as_psf(result, name=f"the plugin {self.plugin}")
        if self.hook == "astrozogy_register":
            return self._registration(result)
        return self._noise_terms(result)

    def _registration(self, result: Any) -> Registration:
        if not isinstance(result, Registration):
            raise TypeError(f"it returned a {type(result).__name__}, not a Registration")
        # A faulty transform must fail here, while its plugin is known.
        result([0, 1, 0], [0, 0, 1])
        return replace(result, method=self.plugin) if result.method == "given" else result

    def _noise_terms(self, result: Any) -> list[NoiseTerm]:
        terms = list(result) if isinstance(result, Iterable) else [result]
        for term in terms:
            if not isinstance(getattr(term, "name", None), str) or not hasattr(term, "variance"):
                raise TypeError(
                    f"it returned a {type(term).__name__}, not a term with a name and a "
                    "variance(tile) method"
                )
            self.authors[id(term)] = self.plugin
        return terms
