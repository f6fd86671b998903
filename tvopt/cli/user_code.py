"""Run a user's Python file as a module, and tell its failures by its own line numbers."""

import ast
import os
import sys
import textwrap
import threading
import traceback
from collections.abc import Callable
from contextlib import ExitStack, chdir
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import tvopt
from tvopt.cli.streams import print_aside_at_exit, printing_aside
from tvopt.errors import InputError, warn

LONGEST_REASON = 400
_LIBRARIES = {"site-packages", "dist-packages"}
_PASSED_ON = KeyboardInterrupt, MemoryError, GeneratorExit, BrokenPipeError
_readers: list[set[Path]] = []


class UserCode:
    """Entering runs the file. Within the block its neighbours can be imported, and whatever its
    code raises leaves the block as an InputError.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._file = path, path.resolve()
        if not path.is_file():
            fault = "is a folder" if path.is_dir() else "does not exist"
            raise InputError(f"{path} {fault}. Give a Python file, as FILE.py or FILE.py:NAME.")
        self.source = path.read_bytes()
        self.names: dict[str, Any] = {}
        self.exit_line: int | None = None
        self.files_read = {self._file}
        self._directory, self._lock, self._stack = Path.cwd(), threading.RLock(), ExitStack()

    def __enter__(self) -> Self:
        _watch_reading()
        folder, modules = str(self._file.parent), set(sys.modules)
        sys.path.insert(0, folder)
        self._stack.callback(self._forget, folder, modules)
        self._stack.callback(setattr, sys, "argv", sys.argv)
        sys.argv = [str(self.path)]
        os.environ.setdefault("MPLBACKEND", "Agg")  # plt.show() must not wait for anyone.
        name = self.path.stem.replace(".", "_")
        while name in modules or name in sys.stdlib_module_names:
            name += "_"
        try:
            self.call(self._execute, name)
        except BaseException as error:
            self.__exit__(type(error), error, error.__traceback__)
            raise
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> None:
        self._stack.close()
        print_aside_at_exit()
        if error is not None and not isinstance(error, _PASSED_ON) and self._places(error):
            raise InputError(self._describe(error)) from error

    def call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Call the file's code. It looks for data where Python would, or else beside it."""
        with self._lock, printing_aside():
            try:
                return self._in_its_directory(function, arguments, keywords)
            except FileNotFoundError as error:
                if self._directory == self._file.parent or os.path.isabs(error.filename or ""):
                    raise
            self._directory = self._file.parent
            result = self._in_its_directory(function, arguments, keywords)
            warn(f"{self.path} missed a file from here, so it was run again in its own folder.")
            return result

    def line_of(self, name: str) -> int | None:
        """The last line at the top level of the file that defines a name."""
        for statement in reversed(ast.parse(self.source).body):
            targets = getattr(statement, "targets", [getattr(statement, "target", None)])
            if name in (getattr(statement, "name", None), *(getattr(t, "id", 0) for t in targets)):
                return statement.lineno
        return None

    def _in_its_directory(self, function: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
        """The file may change the directory, and that must not move the command's own files."""
        _readers.append(self.files_read)
        try:
            with chdir(self._directory):
                result = function(*arguments, **keywords)
                self._directory = Path.cwd()
                return result
        finally:
            _readers.pop()

    def _execute(self, name: str) -> None:
        try:
            program = compile(self.source, self._file, "exec", dont_inherit=True)
        except (SyntaxError, ValueError) as error:
            if self.path.suffix != ".py" or not self._places(error):
                raise InputError(f"{self.path} is not a file of Python code.") from error
            raise
        module = sys.modules[name] = ModuleType(name)  # dataclasses and pickle look it up there.
        module.__file__, self.names = str(self._file), vars(module)
        try:
            exec(program, self.names)
        except SystemExit as ending:
            if ending.code:
                raise
            self.exit_line = self._places(ending)[0][1]

    def _forget(self, folder: str, former_modules: set[str]) -> None:
        if folder in sys.path:
            sys.path.remove(folder)
        for name in set(sys.modules) - former_modules:
            if self._is_users(getattr(sys.modules[name], "__dict__", {}).get("__file__")):
                del sys.modules[name]

    def _is_users(self, filename: str | None) -> bool:
        """The file or a neighbour. An environment, or tvopt itself, may lie in its folder too."""
        if not isinstance(filename, str) or filename.startswith("<"):
            return False
        file, folder = Path(filename).resolve(), self._file.parent
        if file == self._file or not file.is_relative_to(folder):
            return file == self._file
        homes = Path(tvopt.__file__).resolve().parent, Path(os.__file__).resolve().parent
        installed = _LIBRARIES & set(file.relative_to(folder).parts)
        return not installed and file.suffix == ".py" and not any(map(file.is_relative_to, homes))

    def _places(self, error: BaseException) -> list[tuple[Path, int]]:
        """The user's lines on the way to an error, outermost first."""
        places: list[Any] = [
            (frame.f_code.co_filename, line)
            for frame, line in traceback.walk_tb(error.__traceback__)
        ]
        if isinstance(error, SyntaxError):
            places.append((error.filename, error.lineno))
        theirs = {file: Path(file).resolve() for file in dict(places) if self._is_users(file)}
        return [(theirs[file], line) for file, line in places if file in theirs and line]

    def _describe(self, error: BaseException) -> str:
        places = self._places(error)
        last_of_file = [place for place in places if place[0] == self._file][-1:]
        lines = [
            f"{self.path if file == self._file else file.relative_to(self._file.parent)}, line {n}"
            for file, n in dict.fromkeys([*last_of_file, places[-1]])
        ]
        if isinstance(error, SystemExit):
            reason = f"it exits with {error.code!r}"
        elif isinstance(error, InputError):
            reason = str(error)
        else:
            text = error.msg if isinstance(error, SyntaxError) else str(error)
            reason = f"{type(error).__name__}: {text}".removesuffix(": ")
        return f"{', then '.join(lines)}: {textwrap.shorten(reason, LONGEST_REASON)}"


@cache
def _watch_reading() -> None:
    """Note the files that a user's code opens to read, so that no output replaces its data."""

    def note(event: str, details: tuple[Any, ...]) -> None:
        if event == "open" and _readers and not isinstance(details[0], int):
            file, _, flags = details
            if not flags & (os.O_WRONLY | os.O_TRUNC):
                _readers[-1].add(Path(os.path.abspath(os.fsdecode(file))))

    sys.addaudithook(note)
