"""Writing files so that a failure never leaves half of one."""

import json
import math
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from optcomb.core.errors import InputError
from optcomb.core.messages import shown


def require_writable(path: Path, inputs: Iterable[Path] = ()) -> None:
    """Checked before the work starts, so that a long run is not lost to a wrong path."""
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is an input of this command. Write to another name.")
        if source.is_dir() and source.resolve() in path.resolve().parents:
            raise InputError(f"{path} is inside the input folder {source}. Write elsewhere.")
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission for its folder. Write elsewhere.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path beside `path`, and move it into place if all goes well."""
    require_writable(Path(path))
    target = Path(path).resolve()
    temporary = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        temporary.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}. Close it if it is open.") from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


def plain_data(value: Any) -> Any:
    """What JSON can hold: NumPy values become Python's, and NaN and infinity become None."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(name): plain_data(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))  # Long columns are mostly plain already.
        plain = math.isfinite(sum(value)) if kinds == {float} else kinds <= {str, int}
        return list(value) if plain else [plain_data(item) for item in value]
    if isinstance(value, str):
        return shown(value)
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, np.ndarray | np.generic):
        return plain_data(value.tolist())
    if callable(value):
        return f"<function {getattr(value, '__name__', 'custom')}>"
    return plain_data(to_jsonable_python(value, serialize_unknown=True))  # Such as a date among a method's options.


def to_json(data: Any) -> str:
    return json.dumps(plain_data(data), indent=2, allow_nan=False) + "\n"
