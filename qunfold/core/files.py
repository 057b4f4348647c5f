"""Finding, decoding and safely writing files."""

import codecs
import gzip
import hashlib
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from qunfold.core import limits
from qunfold.core.errors import QunfoldError, suggest

Location: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class Url:
    """The address of a ROOT file on a server."""

    address: str

    @property
    def name(self) -> str:
        """Its last part."""
        return self.address.partition("?")[0].rpartition("/")[2]

    def __str__(self) -> str:
        return self.address


File: TypeAlias = Path | Url

# A file is written in a folder whose name starts so, and then moved.
SCRATCH = ".writing-"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_url(location: object) -> bool:
    """Whether a location starts like https:// or root://."""
    return isinstance(location, str) and re.match(r"[a-z][a-z0-9+]+://", location) is not None


def locate_input(location: Location) -> tuple[File, str]:
    """The same as `locate`, where a ROOT file may also be on a server."""
    if not is_url(location):
        return locate(location)
    # A key follows a colon in the URL's last part; the colon of a port comes earlier.
    parts = re.fullmatch(r"(\w.*?://[^/]*/(?:.*?\.root[^/:]*|[^:]*))(?::(.*))?", str(location))
    if parts is None:
        raise QunfoldError(f"{location} names no file.")
    return Url(parts[1]), parts[2] or ""


def locate(location: Location) -> tuple[Path, str]:
    """The file and the key within it, from "file" or "file:key"."""
    if is_url(location):
        raise QunfoldError(f"{location}: only ROOT files are read by URL. Download this one.")
    if not isinstance(location, str | os.PathLike):
        raise QunfoldError(f"Expected the path of a file; got {type(location).__name__}.")
    text = os.path.expanduser(os.fspath(location))  # noqa: PTH111 (Path would rewrite the key)
    # The longest existing path wins, so a colon may also be part of a file's name.
    for cut in [len(text), *(place for place in reversed(range(len(text))) if text[place] == ":")]:
        if os.path.isfile(text[:cut]):  # noqa: PTH113 (Path.is_file raises on overlong names)
            return Path(text[:cut]), text[cut + 1 :]
    if os.path.isdir(text):  # noqa: PTH112
        raise QunfoldError(f"{text} is a folder. Name a file in it.")
    path = Path(text.rpartition(":")[0] if ":" in text[2:] else text)
    beside = [item.name for item in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = suggest(path.name, beside)
    raise QunfoldError(
        f"There is no file {path}. {hint if hint.startswith('Did') else 'Check the path.'}"
    )


def read_bytes(path: Path, most: int = limits.TEXT_BYTES) -> bytes:
    """The file's contents, decompressed if gzipped, and refused as soon as they pass `most`."""
    try:
        with path.open("rb") as raw:
            is_gzip = raw.peek(2)[:2] == b"\x1f\x8b"
            stream = gzip.GzipFile(fileobj=raw) if is_gzip else raw
            # Measured first, so that a file that expands hugely is never held.
            size = 0 if is_gzip else path.stat().st_size
            while is_gzip and size <= most and (piece := stream.read(2**20)):
                size += len(piece)
            if size > most:
                raise QunfoldError(
                    f"The contents are over the limit of {most // 2**20} MiB. Store large arrays "
                    "as ROOT or .npy files."
                )
            stream.seek(0)
            return stream.read()
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise QunfoldError("The gzip file is truncated or damaged. Copy it again.") from None
    except OSError as error:
        raise QunfoldError(f"The file cannot be read: {error.strerror}.") from None


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("qunfold-western", _western)


def _declared(data: bytes) -> str:
    """The encoding that a comment such as `# coding: cp1251` names, or else UTF-8."""
    stated = re.search(rb"^#.*coding[:=]\s*([-\w]+)", b"\n".join(data[:500].split(b"\n")[:2]), re.M)
    try:
        return (
            "utf-8"
            if stated is None or "#".encode(stated[1].decode()) != b"#"
            else stated[1].decode()
        )
    except (LookupError, UnicodeError):
        return "utf-8"


def is_doubtful(data: bytes, text: str) -> bool:
    """Whether `text`, decoded from `data`, looks like a code page other than the Western one."""
    runs = re.findall(r"[^\x00-\x7f]{3,}", text)
    is_guessed = _declared(data) == "utf-8" and b"\x00" not in data
    return is_guessed and any(run.encode() not in data for run in runs)


def decode(data: bytes) -> str:
    """Text with plain newlines, from UTF-8, -16 or -32, a declared code page, or the Western one.

    Numbers and keys are ASCII in every code page, so a wrong one can only change a label.
    """
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), _declared(data))
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding, "qunfold-western" if encoding == "utf-8" else "strict")
    except UnicodeError:
        raise QunfoldError(f"The {encoding} text is truncated or damaged.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise QunfoldError(
            "This is not text, nor a ROOT, .npy or .npz file. Pickles are never read."
        )
    text = re.sub(r"(?m)^```\w*$", "", text) if "```" in text else text
    if not text.strip():
        raise QunfoldError("The file is empty.")
    return text


def digest(path: Path) -> str:
    """The SHA-256 of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def output_path(location: Location) -> Path:
    """Where to write: ~ is the home folder, and a link stands for what it points to."""
    if is_url(location):
        raise QunfoldError(f"{location}: outputs cannot be written to a URL. Name a path.")
    path = Path(os.path.expanduser(location))  # noqa: PTH111 (Path raises for an unknown user)
    if not path.is_symlink():
        return path
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise QunfoldError(f"{path} is a link that leads back to itself. Remove it.")
    return target


@contextmanager
def replacing(target: Location) -> Iterator[Path]:
    """A scratch path that becomes `target` only if all goes well."""
    path = output_path(target)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=SCRATCH) as folder:
            scratch = Path(folder) / Path(target).name
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            if path.is_file():
                shutil.copymode(path, scratch)
            scratch.replace(path)
    except OSError as error:
        raise QunfoldError(
            f"{path} could not be written: {error.strerror or error}. Any earlier file is "
            "unchanged."
        ) from None
