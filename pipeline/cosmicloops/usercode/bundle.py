"""`UserCode`, which packs the user's functions for one sweep so that they can be sent to workers."""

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
from cosmicloops.usercode.modules import Importer, SourceFile, find_source_folder, gather, is_library
from cosmicloops.usercode.tracebacks import UnsuitableEnvironment, user_code_error

Function = Callable[..., Any]
_LRU_CACHE_WRAPPER: Any = type(lru_cache(abs))  # the type of any function that lru_cache has wrapped


class UserCode:
    """The user's functions, looked up by names such as mine:draw.

    A function is *named* if the config has only its name. A named function is sent to workers as the text of
    its source files. A function is *given* if the config holds the function object itself. A given function
    is sent as a cloudpickle, which only the same version of Python can read. A function of the running script
    or notebook counts as given, even if the config has only its name.

    Create an instance with `find`. `contents` is the JSON-serialisable dict that `find` builds.
    """

    _importing: ClassVar[list[str]] = []  # the user's modules that are being imported at this moment

    def __init__(self, contents: dict[str, Any]) -> None:
        self._contents = contents
        self._functions: dict[str, Function] = {}
        files = {module: SourceFile(*fields) for module, fields in contents["files"].items()}
        self._importer = Importer(files, contents["folders"])
        self._given: set[str] = set()  # the names of the functions whose original objects are in this process
        descriptions = contents.get("descriptions", {})
        self._descriptions = {name: Description(*fields) for name, fields in descriptions.items()}

    @classmethod
    def find(cls, names: Sequence[str], given: Mapping[str, Function], folders: Sequence[Path]) -> "UserCode":
        """Collect the code of the functions with these names. Their files are read, but not executed.

        `given` maps some of the names to function objects. The modules of the other functions are looked for
        in `folders` first, and then on Python's path.
        """
        if cls._importing:
            raise InputError(
                f"Importing {cls._importing[0]} starts a sweep. Put that call under "
                "if __name__ == '__main__', or give it the function in place of its name."
            )
        in_main = _names_in_main(names, given)
        functions = {name: _look_up_function(sys.modules["__main__"], name) for name in in_main}
        functions |= given
        source_folders = {
            name: find_source_folder(_module_of(name), folders) for name in names if name not in functions
        }
        files: dict[str, SourceFile] = {}
        for name, folder in source_folders.items():
            if folder:  # There is no folder if the module is installed, or was not found.
                files |= gather(_module_of(name), folder)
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
                "folders": sorted({str(folder) for folder in source_folders.values() if folder}),
                "looked_in": str(folders[0]),  # for the message about a missing module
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
        """An id for this code, which is the same in every process that receives it."""
        return str(self._contents["id"])

    def has_original_object(self, name: str) -> bool:
        """Say whether this process holds the function object that the user passed in, and not a copy."""
        return name in self._given

    def is_installed(self, name: str) -> bool:
        """Say whether a function comes from an installed package, and so is not sent to workers."""
        return name not in self._contents["pickles"] and _module_of(name) not in self._contents["files"]

    def description(self, name: str) -> Description:
        """Return the digest and the source text of a function.

        A named function has to be imported for this. A given function was already described by `find`, in the
        user's own process, where its source text is available.
        """
        if name not in self._descriptions:
            with self.active():
                description, _ = describe_function(self.function(name))
                self._descriptions[name] = description
        return self._descriptions[name]

    def active(self) -> AbstractContextManager[None]:
        """Return the context manager in which to call the functions, so that they can import their files."""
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
            # If the missing module is this one or a package that contains it, the user's file was not found.
            # Any other missing module is one that the user's file imports, and is an error in that file.
            if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
                raise UnsuitableEnvironment(
                    f"{name}: there is no {module.replace('.', '/')}.py in "
                    f"{self._contents.get('looked_in', 'the folder')}, and no such module is installed on "
                    f"{socket.gethostname()}. Put the file in that folder."
                ) from None
            raise user_code_error(
                error, function=None, advice=f"Fix that error, so that {module} can be imported."
            ) from error
        finally:
            self._importing.pop()
        return _look_up_function(imported, name)

    def _unpickle(self, name: str) -> Function:
        advice = f"Put it in a file beside the config and name it, as in mine:{name.split(':')[1]}."
        if self._contents["python"] != list(sys.version_info[:2]):
            raise UnsuitableEnvironment(
                f"A worker has another version of Python, and cannot be sent {name}. {advice}"
            )
        try:
            function: Function = pickle.loads(base64.b64decode(self._contents["pickles"][name]))
        except Exception as error:  # A library may be missing, and an object's own code may raise anything.
            raise UnsuitableEnvironment(f"A worker cannot load {name}: {error}. {advice}") from None
        return function


@lru_cache(maxsize=4)
def code_from_text(text: str) -> UserCode:
    """Rebuild a `UserCode` from its `text`, without running any of the user's code yet.

    The result is cached, so a process that receives the same code again does not repeat its imports.
    """
    return UserCode(json.loads(text))


def _module_of(name: str) -> str:
    return name.split(":")[0]


def _names_in_main(names: Sequence[str], given: Mapping[str, Function]) -> list[str]:
    """Return the names of the functions that must be taken from the running script or notebook.

    A script or a notebook cannot be imported again.
    """
    return [name for name in names if name not in given and _module_of(name) == "__main__"]


def _look_up_function(module: Any, name: str) -> Function:
    """Return the function in `module` that a name such as mine:draw refers to, or raise `InputError`."""
    attributes = name.split(":")[1].split(".")  # There are several in a name such as mine:Model.draw.
    outermost = attributes[0]
    try:
        defined = [key for key, value in vars(module).items() if callable(value) and not key.startswith("_")]
        if not defined and not hasattr(module, outermost):
            raise ValueError(f"that file defines no function; add {outermost} to it")
        if not hasattr(module, outermost):
            check_known("function", outermost, defined)  # This raises a ValueError with a suggestion.
        function = reduce(getattr, attributes, module)
    except (ValueError, AttributeError) as error:
        full_stop = "" if str(error).endswith("?") else "."
        raise InputError(f"{name}: {error}{full_stop}") from None
    if not callable(function):
        raise InputError(f"{name} is a {type(function).__name__}. Name a function.")
    return function


def _cached(function: Function, parameters: dict[str, Any]) -> Function:
    """Wrap a function in lru_cache again, with its original `parameters`, when it is unpickled."""
    return lru_cache(**parameters)(function)


def _pickled(name: str, function: Function, used_modules: set[ModuleType]) -> str:
    """Return a function's pickle, encoded in base 64.

    `used_modules` are the user's modules that the function depends on. Workers may be unable to import them,
    so they are pickled by value (with their code) and not by reference (as a name to import).
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, value: Any) -> Any:
            # cloudpickle would drop the code's file name, which error messages need.
            if isinstance(value, CodeType):
                return marshal.loads, (marshal.dumps(value),)
            # By default, a function under lru_cache is pickled only by its name.
            if isinstance(value, _LRU_CACHE_WRAPPER):
                function_globals = getattr(value.__wrapped__, "__globals__", {})
                # A notebook has no `__file__`. The placeholder makes its functions count as the user's.
                if not is_library(function_globals.get("__file__", "?")):
                    return _cached, (value.__wrapped__, value.cache_parameters())
            return super().reducer_override(value)

    # A module that is already registered is left alone, so that it is not unregistered afterwards.
    unregistered = [
        each for each in used_modules if each.__name__ not in cloudpickle.list_registry_pickle_by_value()
    ]
    try:
        with ExitStack() as cleanup:
            for module in unregistered:
                cloudpickle.register_pickle_by_value(module)
                cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
            file = io.BytesIO()
            Pickler(file).dump(function)
            return base64.b64encode(file.getvalue()).decode()
    except Exception as error:  # Pickling runs an object's own code, which may raise anything.
        raise InputError(
            f"{name} cannot be sent to workers: {error}. Make that object inside the function, "
            "or put the function in a file and give its name."
        ) from None
