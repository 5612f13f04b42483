"""The exceptions that gpugfm raises."""

import difflib
from collections.abc import Iterable


class GpugfmError(Exception):
    """Base of every error that gpugfm raises on purpose."""


class InputError(GpugfmError, ValueError):
    """A problem, option or file is not valid."""


class SolverError(GpugfmError):
    """A run failed: a solve did not converge, or a value is not finite."""


class BackendError(GpugfmError):
    """A backend cannot run here."""


class CoarseGridWarning(UserWarning):
    """The grid cannot hold what a run has produced."""


def brief(value: object, limit: int = 60) -> str:
    """A user's value as it may appear in a message: short, with control characters escaped."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(word: object, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word."""
    choices = list(choices)
    close = difflib.get_close_matches(str(word)[:100].lower(), choices, n=1)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"Choose from: {', '.join(choices)}."


def choose(key: str, word: object, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"{key}: {brief(word)} is not known. {suggest(word, choices)}")
    return word
