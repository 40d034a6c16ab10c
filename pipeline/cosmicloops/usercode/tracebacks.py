"""Turning an exception in the user's code into a message that gives its location and some advice."""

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
from cosmicloops.usercode.digest import unwrap_function
from cosmicloops.usercode.modules import is_library

_MAX_CHARACTERS = 400  # the most that is quoted from an exception's own message
# This matches the file names that IPython gives to cells.
_NOTEBOOK_CELL = re.compile(r"<ipython-input-|ipykernel_\d+[/\\]\d+\.py$")
# This matches the messages of the failures to pickle that are not raised as a PickleError.
_PICKLING_MESSAGE = re.compile(r"can('|no)t (pickle|get local)", re.IGNORECASE)
_PERMISSION_OR_SPACE_ERRORS = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOSPC)


class UserCodeError(InputError):
    """An error in the user's code. The message is ready to show, so the driver passes it on unchanged."""


class UnsuitableEnvironment(UserCodeError):
    """An error caused by the environment in which a function runs. The function itself may be correct."""


class Unrepeatable(InputError):
    """A function gave two different results for one loop, so its other results cannot be trusted either."""


def user_code_error(
    error: BaseException, function: Callable[..., Any] | None, advice: str, context: str = ""
) -> UserCodeError:
    """Return the error that tells the user what went wrong in their code, and where.

    The message ends with `advice` if the code itself is at fault. If the cause lies in the environment, such
    as a missing file, it ends with advice for that cause instead. `context` is a sentence to put before
    either kind of advice.
    """
    environment_advice = _environment_advice(error)
    sentences = filter(None, [f"{_where_raised(error, function)}.", context, environment_advice or advice])
    message = " ".join(sentences)
    return UnsuitableEnvironment(message) if environment_advice else UserCodeError(message)


def _environment_advice(error: BaseException) -> str:
    """Return advice for an error that is caused by where the code runs, or "" for any other error."""
    if isinstance(error, FileNotFoundError):
        return (
            f"It ran in {os.getcwd()} on {socket.gethostname()}, and data files are not sent with the code. "
            "Put the file there, or name it by a full path that every worker can read."
        )
    if isinstance(error, OSError) and error.errno in _PERMISSION_OR_SPACE_ERRORS:
        return f"The system refused that on {socket.gethostname()}. Check the permissions and the free space."
    if isinstance(error, UnicodeError):
        return (
            f"Text is taken to be in the locale's encoding, which is {locale.getencoding()} here. "
            "Give the file's encoding, as in open(name, encoding='utf-8'), or set PYTHONUTF8=1."
        )
    if isinstance(error, pickle.PickleError) or _PICKLING_MESSAGE.search(str(error)):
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
    """Describe an error, starting with the innermost line of the user's own code in its traceback."""
    detail = " ".join(str(error).split())
    frames = traceback.extract_tb(error.__traceback__)
    # A file name that ends in ">", such as <stdin>, belongs to code that was not read from a file.
    user_frames = [
        each for each in frames if not is_library(each.filename) and each.filename.endswith((".py", ">"))
    ]
    if isinstance(error, SyntaxError) and error.filename and not is_library(error.filename):
        place = f"{_short_path(error.filename)}, line {error.lineno}"
        detail = error.msg
    elif user_frames:
        # Code that exec or eval ran has the file name <string>, and the user cannot look up its lines.
        outside_exec = [each for each in user_frames if each.filename != "<string>"]
        deepest = outside_exec[-1] if outside_exec else user_frames[-1]
        in_function = "" if deepest.name == "<module>" else f", in {deepest.name}"
        place = f"{_short_path(deepest.filename)}, line {deepest.lineno}{in_function}"
    else:
        place = where_defined(function) if function else "Your code"
    detail = detail[:_MAX_CHARACTERS].rstrip(".")
    heading = f"{place}: {type(error).__name__}"
    return f"{heading}: {detail}" if detail else heading


def where_defined(function: Callable[..., Any]) -> str:
    """Return a function's file, line and name for a message, or only its name if it has no Python code."""
    unwrapped = unwrap_function(function)
    code = getattr(unwrapped, "__code__", None)
    if not code:  # The function may be an instance of a class with a `__call__` method.
        code = getattr(type(unwrapped).__call__, "__code__", None)
    if code is None:
        return getattr(unwrapped, "__name__", type(unwrapped).__name__)
    return f"{_short_path(code.co_filename)}, line {code.co_firstlineno}, in {code.co_name}"


def _short_path(path: str) -> str:
    """Shorten a file's path for a message."""
    if _NOTEBOOK_CELL.search(path):
        return "Your cell"
    here = os.path.join(os.getcwd(), "")  # Joining "" adds a final separator.
    return path.removeprefix(here)
