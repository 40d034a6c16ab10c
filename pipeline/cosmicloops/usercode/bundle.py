"""The functions of one sweep, in a form that can be sent."""

import base64
import importlib
import io
import json
import marshal
import pickle
import socket
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from functools import cached_property, lru_cache, reduce
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, ClassVar

from cosmicloops.support.errors import InputError
from cosmicloops.support.settings import check_known
from cosmicloops.usercode.digest import Description, describe_function
from cosmicloops.usercode.modules import Importer, SourceFile, folder_of, gather, is_library
from cosmicloops.usercode.tracebacks import UnfitSetting, explained

Function = Callable[..., Any]
_CACHED: Any = type(lru_cache(abs))  # the type of any function that lru_cache has wrapped


class UserCode:
    """The user's functions, by names such as mine:draw.

    A function is *named* if the config has only its name, and it then travels as the text of its files. It is
    *given* if the config has the function itself. It then travels by cloudpickle, which only the same version
    of Python can read.
    """

    _importing: ClassVar[list[str]] = []

    def __init__(self, contents: dict[str, Any]) -> None:
        self._contents = contents
        self._functions: dict[str, Function] = {}
        files = {name: SourceFile(*file) for name, file in contents["files"].items()}
        self._importer = Importer(files, contents["folders"])
        self._given: set[str] = set()
        self._descriptions = {
            name: Description(*each) for name, each in contents.get("descriptions", {}).items()
        }

    @classmethod
    def find(cls, names: Sequence[str], given: Mapping[str, Function], folders: Sequence[Path]) -> "UserCode":
        """Collect the code of the functions with these names. Their files are read, but none is run.

        `folders` are searched before Python's path.
        """
        if cls._importing:
            raise InputError(
                f"Importing {cls._importing[0]} starts a sweep. Put that call under "
                "if __name__ == '__main__', or give it the function in place of its name."
            )
        functions = {name: _attribute(sys.modules["__main__"], name) for name in _of_main(names, given)}
        functions |= given
        homes = {name: folder_of(_module_of(name), folders) for name in names if name not in functions}
        files: dict[str, SourceFile] = {}
        for name, home in homes.items():
            if home:
                files |= gather(_module_of(name), home)
        descriptions = {}
        pickles = {}
        for name, function in functions.items():
            descriptions[name], modules = describe_function(function)
            pickles[name] = _pickled(name, function, modules)
        code = cls(
            {
                "id": uuid.uuid4().hex,
                "python": list(sys.version_info[:2]),
                "files": files,
                "folders": sorted({str(home) for home in homes.values() if home}),
                "looked_in": str(folders[0]),
                "pickles": pickles,
                "descriptions": descriptions,
            }
        )
        code._functions.update(functions)
        code._given.update(functions)
        return code

    @cached_property
    def text(self) -> str:
        return json.dumps(self._contents)

    def __reduce__(self) -> tuple[Any, ...]:
        return code_from_text, (self.text,)

    @property
    def key(self) -> str:
        """An id that is the same in every process that is sent this code."""
        return str(self._contents["id"])

    def was_given(self, name: str) -> bool:
        """Say whether this process has the user's own function object, and not a copy."""
        return name in self._given

    def is_installed(self, name: str) -> bool:
        """Say whether a function comes from an installed package, and so is not sent to workers."""
        return name not in self._contents["pickles"] and _module_of(name) not in self._contents["files"]

    def description(self, name: str) -> Description:
        """Return a function's description.

        A named function is imported for this. A given function was described in the user's own process, which
        has its text.
        """
        if name not in self._descriptions:
            with self.active():
                description, _ = describe_function(self.function(name))
                self._descriptions[name] = description
        return self._descriptions[name]

    def active(self) -> AbstractContextManager[None]:
        """Return the context in which to call the functions, so that they can import each other's files."""
        return self._importer.active()

    def function(self, name: str) -> Function:
        """Return the function with this name, which is imported or unpickled on first use."""
        if name not in self._functions:
            with self.active():
                is_pickled = name in self._contents["pickles"]
                self._functions[name] = self._unpickle(name) if is_pickled else self._import(name)
        return self._functions[name]

    def _import(self, name: str) -> Function:
        module = _module_of(name)
        self._importing.append(module)
        try:
            imported = importlib.import_module(module)
        except (Exception, SystemExit) as error:
            # Tell a missing module or package of this name from a failed import inside the module.
            if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
                raise UnfitSetting(
                    f"{name}: there is no {module.replace('.', '/')}.py in "
                    f"{self._contents.get('looked_in', 'the folder')}, and no such module is installed on "
                    f"{socket.gethostname()}. Put the file in that folder."
                ) from None
            raise explained(error, None, f"Mend that, so that {module} can be imported.") from error
        finally:
            self._importing.pop()
        return _attribute(imported, name)

    def _unpickle(self, name: str) -> Function:
        mend = f"Put it in a file beside the config and name it, as in mine:{name.split(':')[1]}."
        if self._contents["python"] != list(sys.version_info[:2]):
            raise UnfitSetting(f"A worker has another version of Python, and cannot be sent {name}. {mend}")
        try:
            function: Function = pickle.loads(base64.b64decode(self._contents["pickles"][name]))
        except Exception as error:  # A library may be missing, and an object's own code may raise anything.
            raise UnfitSetting(f"A worker cannot load {name}: {error}. {mend}") from None
        return function


@lru_cache(maxsize=4)
def code_from_text(text: str) -> UserCode:
    """Rebuild a `UserCode` from its text, without running any of the user's code yet.

    The result is cached, so a process that is sent the same code again keeps what it has imported.
    """
    return UserCode(json.loads(text))


def _module_of(name: str) -> str:
    return name.split(":")[0]


def _of_main(names: Sequence[str], given: Mapping[str, Function]) -> list[str]:
    """Return the names of the functions that must be taken from the running script or notebook.

    A script or a notebook cannot be imported again.
    """
    return [name for name in names if name not in given and _module_of(name) == "__main__"]


def _attribute(module: Any, name: str) -> Function:
    """Return the function in a module that a name such as mine:draw refers to, or explain its absence."""
    path = name.split(":")[1].split(".")
    try:
        own = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        if not own and not hasattr(module, path[0]):
            raise ValueError(f"that file defines no function; add {path[0]} to it")
        if not hasattr(module, path[0]):
            check_known("function", path[0], own)
        function = reduce(getattr, path, module)
    except (ValueError, AttributeError) as error:
        full_stop = "" if str(error).endswith("?") else "."
        raise InputError(f"{name}: {error}{full_stop}") from None
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}. Name a function.")
    return function


def _cached(function: Function, parameters: dict[str, Any]) -> Function:
    return lru_cache(**parameters)(function)


def _pickled(name: str, function: Function, used: set[ModuleType]) -> str:
    """Return a function's pickle, in base 64.

    The user's modules that it has `used` are pickled whole, and not by name, as workers may not have them.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            if isinstance(value, CodeType):  # cloudpickle would drop the file name that an error must cite.
                return marshal.loads, (marshal.dumps(value),)
            if isinstance(value, _CACHED):  # cloudpickle would send only the name of a cached function.
                its_globals = getattr(value.__wrapped__, "__globals__", {})
                if not is_library(its_globals.get("__file__", "?")):
                    return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    modules = [each for each in used if each.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    try:
        with ExitStack() as registered:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
            file = io.BytesIO()
            Pickler(file).dump(function)
            return base64.b64encode(file.getvalue()).decode()
    except Exception as error:  # Pickling runs an object's own code, which may raise anything.
        raise InputError(
            f"{name} cannot be sent to workers: {error}. Make that object inside the function, "
            "or put the function in a file and give its name."
        ) from None
