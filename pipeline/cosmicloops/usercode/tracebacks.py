"""Saying where in the user's files something went wrong."""

import errno
import locale
import os
import pickle
import re
import socket
import sys
import traceback
from collections.abc import Callable
from typing import Any

from cosmicloops.support.errors import InputError
from cosmicloops.usercode.digest import plain_function
from cosmicloops.usercode.modules import is_library

_MOST_CHARACTERS = 400
_CELL = re.compile(r"<ipython-input-|ipykernel_\d+[/\\]\d+\.py$")  # the names that IPython gives to cells
_SYSTEM_REFUSALS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC)


class UserCodeError(InputError):
    """An error in the user's code. Its message is complete, and goes from a worker to the user unchanged."""


class UnfitSetting(UserCodeError):
    """An error whose cause lies in where the function runs. The function itself may be sound."""


class Unrepeatable(InputError):
    """The function gave two answers for one loop, so what it has given for others is in doubt too."""


def explained(
    error: BaseException, function: Callable[..., Any] | None, mend: str, context: str = ""
) -> UserCodeError:
    """Return the error that tells the user what went wrong in their code, and where.

    `mend` is the advice to give if the code itself is at fault. `context` is a sentence to put before the
    advice.
    """
    outside = _mend_outside_the_code(error)
    sentences = filter(None, [f"{_where_raised(error, function)}.", context, outside or mend])
    message = " ".join(sentences)
    return UnfitSetting(message) if outside else UserCodeError(message)


def _mend_outside_the_code(error: BaseException) -> str:
    """Return advice for an error that is caused by where the code runs, or "" for any other error."""
    if isinstance(error, FileNotFoundError):
        return (
            f"It ran in {os.getcwd()} on {socket.gethostname()}, and data files are not sent with the code. "
            "Put the file there, or name it by a full path that every worker can read."
        )
    if isinstance(error, OSError) and error.errno in _SYSTEM_REFUSALS:
        return f"The system refused that on {socket.gethostname()}. Check the permissions and the free space."
    if isinstance(error, UnicodeError):
        return (
            f"Text is taken to be in the locale's encoding, which is {locale.getencoding()} here. "
            "Name the file's own, as in open(name, encoding='utf-8'), or set PYTHONUTF8=1."
        )
    if isinstance(error, pickle.PickleError) or re.search(r"can('|no)t (pickle|get local)", str(error), re.I):
        return (
            "Something could not be pickled or unpickled. A process pool of your own can be sent only "
            "functions from a file that it can import. The sweep already uses every core, so it may be "
            "simplest to do without one."
        )
    if isinstance(error, ModuleNotFoundError):
        return f"Check its spelling, or install it for {sys.executable} on {socket.gethostname()}."
    if isinstance(error, MemoryError):
        return "Give each worker more memory, or use fewer workers."
    return ""


def _where_raised(error: BaseException, function: Callable[..., Any] | None) -> str:
    """Describe an error, after naming the deepest line of the user's own code in its traceback."""
    words = " ".join(str(error).split())
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if not is_library(each.filename) and each.filename.endswith((".py", ">"))]
    if isinstance(error, SyntaxError) and error.filename and not is_library(error.filename):
        place = f"{_short(error.filename)}, line {error.lineno}"
        words = error.msg
    elif own:
        in_files = [each for each in own if each.filename != "<string>"]
        deepest = in_files[-1] if in_files else own[-1]
        inside = "" if deepest.name == "<module>" else f", in {deepest.name}"
        place = f"{_short(deepest.filename)}, line {deepest.lineno}{inside}"
    else:
        place = where_defined(function) if function else "Your code"
    words = words[:_MOST_CHARACTERS].rstrip(".")
    heading = f"{place}: {type(error).__name__}"
    return f"{heading}: {words}" if words else heading


def where_defined(function: Callable[..., Any]) -> str:
    """Return a function's file, line and name, for a message. Without Python code, it has only a name."""
    plain = plain_function(function)
    code = getattr(plain, "__code__", None)
    if not code:  # It may be an object that can be called.
        code = getattr(type(plain).__call__, "__code__", None)
    if code is None:
        return getattr(plain, "__name__", type(plain).__name__)
    return f"{_short(code.co_filename)}, line {code.co_firstlineno}, in {code.co_name}"


def _short(path: str) -> str:
    """Shorten a file's path for a message."""
    if _CELL.search(path):
        return "Your cell"
    here = os.path.join(os.getcwd(), "")
    return path.removeprefix(here)
