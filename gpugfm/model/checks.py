"""Checks on single numbers."""

import math
from numbers import Real

from ..errors import InputError, brief


def finite(key: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{key}: expected a number, got {brief(value)}.")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        raise InputError(f"{key}: the number is too large.") from None
    raise InputError(f"{key}: must be finite, got {value}.")


def positive(key: str, value: object) -> float:
    number = finite(key, value)
    if number <= 0:
        raise InputError(f"{key}: must be positive, got {number:g}.")
    return number


def whole(key: str, value: object, least: int) -> int:
    number = finite(key, value)
    if number != int(number) or number < least:
        raise InputError(f"{key}: must be a whole number of at least {least}, got {number:g}.")
    return int(number)


def flag(key: str, value: object) -> bool:
    if (not isinstance(value, Real) and type(value).__name__ != "bool") or value not in (True, False):
        raise InputError(f"{key}: expected True or False, got {brief(value)}.")
    return bool(value)
