"""What a plugin has to say: its printing, its logging and its exceptions."""

import io
import logging
import re
import traceback
from collections.abc import Callable
from pathlib import PurePath

# Takes a level of `logging`, and a line.
Log = Callable[[int, str], None]

# componentize-py shows Python each folder of its path as /0, /1 and so on, and the standard library as /python.
_MOUNT = re.compile(r"^/\d+/")
_NOT_THE_AUTHORS = (f"{PurePath(__file__).parent}/", f"{PurePath(traceback.__file__).parent}/", "<")


def printable(text: str) -> str:
    """The host takes only UTF-8, which has no lone surrogates."""
    return text.encode(errors="backslashreplace").decode()


def explain(error: BaseException) -> str:
    """The exception's text, with the last file and line of the author's that it passed through."""
    places = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    places = [place for place in places if not place[0].startswith(_NOT_THE_AUTHORS)]
    text = str(error)
    if isinstance(error, SyntaxError) and error.filename and error.lineno and not error.filename.startswith("<"):
        places, text = [(error.filename, error.lineno)], error.msg
    if not places:
        return printable(text or type(error).__name__)
    file, line = places[-1]
    return printable(f"{type(error).__name__}{': ' if text else ''}{text}, at {_MOUNT.sub('', file)}:{line}")


class Lines(io.TextIOBase):
    """Stands in for standard output or error."""

    def __init__(self, log: Log, level: int) -> None:
        self._log, self._level, self._unfinished = log, level, ""

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            self._log(self._level, line)
        return len(text)

    def flush(self) -> None:
        if self._unfinished:
            self.write("\n")


class Handler(logging.Handler):
    def __init__(self, log: Log) -> None:
        super().__init__()
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        self._log(record.levelno, self.format(record))
