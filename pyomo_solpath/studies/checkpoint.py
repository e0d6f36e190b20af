"""A file that holds each replication as soon as it is finished."""

from __future__ import annotations

import json
import os
import pathlib
from dataclasses import asdict
from typing import Any

from pyomo_solpath.errors import OptionError
from pyomo_solpath.studies.results import Record

FORMAT = 1


class Checkpoint:
    """JSON lines: the study's settings, then the list of records of one replication on each."""

    def __init__(self, path: str | os.PathLike[str], settings: dict[str, Any]) -> None:
        self.path, self.header = pathlib.Path(path), {"solpath_study": FORMAT, **settings}

    def _error(self, cause: str) -> OptionError:
        return OptionError(f"The checkpoint '{self.path}' {cause}. Name another file.")

    def resume(self) -> dict[int, list[Record]]:
        try:
            content = self.path.read_bytes() if self.path.exists() else b""
            if not content:
                self._append(self.header)
                return {}
        except OSError as error:
            raise self._error(f"cannot be opened ({error.strerror})") from error
        complete, newline, torn = content.rpartition(b"\n")
        try:
            header, *rows = (json.loads(line) for line in complete.splitlines() if line.strip())
            different = [key for key, value in self.header.items() if header.get(key) != value]
            if different:
                raise self._error(f"belongs to another study: it differs in {different}")
            finished = {row[0]["replication"]: list(map(_record, row)) for row in rows}
        except (ValueError, TypeError, LookupError, AttributeError):
            raise self._error("is not the checkpoint of a study, or is damaged") from None
        if torn:
            # The process died while writing this line.
            os.truncate(self.path, len(complete + newline))
        return finished

    def add(self, records: list[Record]) -> None:
        self._append([asdict(record) for record in records])

    def _append(self, item: Any) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(item) + "\n")


def _record(stored: dict[str, Any]) -> Record:
    s = stored["s"]
    return Record(**{**stored, "s": tuple(s) if isinstance(s, list) else s})
