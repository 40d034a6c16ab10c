"""Saying where in the user's files something went wrong."""

import os
import traceback
from collections.abc import Callable
from typing import Any

from cosmicloops.support.errors import InputError
from cosmicloops.usercode.digest import plain_function
from cosmicloops.usercode.modules import is_library

_MOST_CHARACTERS = 400


class UserCodeError(InputError):
    """Its message is whole, and goes from a worker to the user as it is."""


class UnfitWorker(UserCodeError):
    """The function is sound, and a worker cannot run it as the driver does."""


def where_raised(error: BaseException, function: Callable[..., Any] | None = None) -> str:
    """The deepest line of the user's own in the traceback, and the error."""
    words = " ".join(str(error).split())
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if not is_library(each.filename) and each.filename.endswith((".py", ">"))]
    if isinstance(error, SyntaxError) and error.filename and not is_library(error.filename):
        place, words = f"{_short(error.filename)}, line {error.lineno}", error.msg
    elif own := [each for each in own if each.filename != "<string>"] or own:
        inside = "" if own[-1].name == "<module>" else f", in {own[-1].name}"
        place = f"{_short(own[-1].filename)}, line {own[-1].lineno}{inside}"
    else:
        place = where_defined(function) if function else "Your code"
    words = words[:_MOST_CHARACTERS].rstrip(".")
    return f"{place}: {type(error).__name__}{f': {words}' if words else ''}"


def where_defined(function: Callable[..., Any]) -> str:
    plain = plain_function(function)
    code = getattr(plain, "__code__", None) or getattr(type(plain).__call__, "__code__", None)
    if code is None:
        return getattr(plain, "__name__", type(plain).__name__)
    return f"{_short(code.co_filename)}, line {code.co_firstlineno}, in {code.co_name}"


def _short(path: str) -> str:
    here = os.path.join(os.getcwd(), "")
    return path.removeprefix(here)
