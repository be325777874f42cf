"""From a file's bytes to text, and what to say of files that are not text."""

import codecs
import gzip
import io
import os
import zlib

from hpccov.errors import InputError
from hpccov.parallel.memory import node_memory

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive: save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the table as CSV",
    b"BUFR": "BUFR: convert it to CSV or IODA",
    b"GRIB\x00": "GRIB, which holds grids and not observations",
    b"PAR1": "Parquet: save the table as CSV",
    b"%PDF": "a PDF document",
    b"CDF\x01": "compressed netCDF: unpack it first",
    b"\x89HDF": "compressed netCDF: unpack it first",
    b"version https://git-lfs": "a Git LFS pointer: fetch the file itself",
}
# Reading holds the bytes, the text and the columns at once, and then the numbers.
_MEMORY_PER_BYTE = 8


def largest_table() -> int:
    """The most bytes of table that this machine's memory takes."""
    return node_memory() // _MEMORY_PER_BYTE


def require_room(path: str, size: int) -> None:
    if size > largest_table():
        raise InputError(
            f"{path} holds {size / 2**30:.3g} GiB or more, above the limit of "
            f"{largest_table() / 2**30:.3g} GiB (an eighth of the memory): split or thin it"
        )


def read_text(path: str, encoding: str | None, warnings: list[str]) -> str:
    """Return the text of a plain or gzipped file, with every line ended by a line feed."""
    require_room(path, os.path.getsize(path))
    with open(path, "rb") as file:
        data = file.read()
    if data.startswith(b"\x1f\x8b"):
        data = _unzip_bytes(path, data)
    for magic, what in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {what}")
    if b"obs_sequence" in data[:32] and b"\0" in data[:8]:
        raise InputError(f"{path} is a binary obs_seq: write it as ASCII with obs_sequence_tool")
    text = _decode_bytes(path, data, encoding, warnings).rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{path} has a NUL byte on line {line}: it is damaged, or is not a text table, "
            "netCDF, IODA or DART file"
        )
    if not text or text.isspace():
        raise InputError(f"{path} is empty")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _unzip_bytes(path: str, data: bytes) -> bytes:
    pieces, size = [], 0
    try:
        with gzip.open(io.BytesIO(data)) as file:
            while piece := file.read(1 << 24):
                size += len(piece)
                require_room(path, size)
                pieces.append(piece)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{path} is a truncated or damaged gzip file: {error}") from None
    return b"".join(pieces)


def _decode_bytes(path: str, data: bytes, encoding: str | None, warnings: list[str]) -> str:
    encoding = encoding or _evident_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f'`encoding="{encoding}"` is unknown; try cp1252 or utf-16') from None
    except UnicodeDecodeError as error:
        if encoding:
            problem = f"{path} is not {encoding} at byte {error.start}"
            raise InputError(f"{problem}: it is truncated, or needs another `encoding`") from None
        line = data.count(b"\n", 0, error.start) + 1
    # Code pages agree on digits and separators, so a wrong guess can only garble names.
    warnings.append(
        f"line {line} is not UTF-8, so names were read as Windows-1252; `encoding` sets another"
    )
    try:
        return data.decode("cp1252")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
