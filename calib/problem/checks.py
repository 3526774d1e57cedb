"""The checks from which a study's verdict follows."""

from collections.abc import Iterable
from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One condition that a result must meet before anyone relies on it.

    A study has converged if all its checks passed. Programs read the `code`; people read the
    `message` and the `remedy`, whose wording may change.
    """

    code: str
    """A stable name, such as `effective_size`. docs/reference/results.md lists them all."""
    passed: bool
    message: str
    """A whole sentence on what was found. It must be true whether or not the check passed."""
    value: float | None = None
    """The figure that was measured, if the check has one."""
    limit: float | None = None
    """The figure that `value` had to reach, or to stay within."""
    remedy: str = ""
    """A whole sentence on what to do if the check failed."""
    more_runs_help: bool = False
    """Whether a larger budget may be enough to pass it."""
    better_strategy: str = ""
    """A strategy that is a surer remedy than more runs, and so becomes the next step."""

    @classmethod
    def either(
        cls,
        code: str,
        passed: bool,
        *,
        if_passed: str,
        if_failed: str,
        value: float | None = None,
        limit: float | None = None,
        remedy: str = "",
        more_runs_help: bool = False,
    ) -> "Check":
        """A check whose message is one of two sentences."""
        message = if_passed if passed else if_failed
        return cls(code, passed, message, value, limit, remedy, more_runs_help)

    def __post_init__(self) -> None:
        # NumPy's scalars would not survive JSON.
        object.__setattr__(self, "passed", bool(self.passed))
        for name in ("value", "limit"):
            if (figure := getattr(self, name)) is not None:
                object.__setattr__(self, name, float(figure))


def failed(checks: Iterable[Check]) -> list[Check]:
    """The checks that did not pass, in their order."""
    return [check for check in checks if not check.passed]


def explain(ending: str, checks: Iterable[Check]) -> str:
    """Join the sentence on why a search ended with each failed check's message and remedy."""
    failures = failed(checks)
    sentences = [ending, *(each.message for each in failures), *(each.remedy for each in failures)]
    return " ".join(dict.fromkeys(filter(None, sentences)))
