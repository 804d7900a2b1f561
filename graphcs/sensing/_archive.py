"""The container of every saved file: a JSON header and arrays, whole or not at all."""

import contextlib
import io
import json
import math
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from scipy import sparse

from graphcs._runtime.aliases import Array

# A path, which may start with "~", or a file that is open in binary mode.
File = str | os.PathLike[str] | IO[bytes]

_CSR_PARTS = ("data", "indices", "indptr")


def write_archive(
    path: File,
    kind: str,
    version: int,
    header: dict[str, Any],
    arrays: dict[str, Any],
) -> None:
    """Write a file of a `kind` such as "graphcs.Recovery" beside `path`, then move it.

    An open file is written in one piece. Arrays that are None are left out.
    """
    arrays = {name: array for name, array in arrays.items() if array is not None}
    if objects := [name for name, a in arrays.items() if np.asarray(a).dtype.hasobject]:
        raise ValueError(f"{objects} cannot be stored: a file holds only numbers.")
    header = {"format": kind, "version": version, **header, "arrays": list(arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode("ascii"), np.uint8)

    if not isinstance(path, str | os.PathLike):
        np.savez(whole := io.BytesIO(), **arrays)
        _check_open(path, "write").write(whole.getvalue())
        return
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"No folder {target.parent} to save in. Create it first."
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _open(path: File) -> IO[bytes]:
    if isinstance(path, str | os.PathLike):
        return open(os.path.expanduser(path), "rb")
    if not (content := _check_open(path, "read").read()):
        raise ValueError("Nothing is left to read in this file. Call seek(0) first.")
    return io.BytesIO(content)  # so that it need not be able to seek


def _check_open(file: Any, action: str) -> Any:
    if isinstance(file, io.TextIOBase) or not hasattr(file, action):
        raise TypeError(
            f"Cannot {action} a {type(file).__name__}. Pass a path, or a file that is "
            f"open in binary mode, as from open(path, '{action[0]}b') or io.BytesIO."
        )
    return file


class Refused(ValueError):
    """The file is whole, but not one that can be used here."""


@contextlib.contextmanager
def read_archive(
    path: File, kind: str, version: int
) -> Iterator[tuple[dict[str, Any], dict[str, Array]]]:
    """Yield the header and the arrays of a file of this `version` or an earlier one.

    What the caller's checks then raise, short of `Refused`, is reported as damage too.
    """
    with _open(path) as file:
        name = getattr(file, "name", "The file")
        try:
            if not b"PK\x03\x04".startswith(file.read(4)):
                raise _foreign(name, kind)
            file.seek(0)
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                header = _read_header(archive, name, kind, version)
                if (damaged := zipfile.ZipFile(file).testzip()) is not None:
                    raise ValueError(f"{damaged} fails its checksum")
                yield header, {key: archive[key] for key in header["arrays"]}
        except Refused as error:
            raise ValueError(str(error)) from None
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(LookupError, TypeError, ValueError, TokenError, SyntaxError),
        ) as error:
            raise ValueError(
                f"{name} is truncated or damaged ({error}). Copy it again from its "
                f"source, or save the {_noun(kind)} again."
            ) from error


def stored(state: dict[str, Any], key: str, *shape: int | None) -> Array:
    """Return an entry of a file if it is finite and of this shape; None is any size."""
    array = np.asarray(state.get(key))
    fits = array.ndim == len(shape) and all(
        size in (None, actual) for size, actual in zip(shape, array.shape, strict=False)
    )
    if not (fits and array.dtype.kind in "fiu" and np.isfinite(array).all()):
        raise ValueError(f"Its {key!r} is missing, or is not {shape} finite numbers.")
    return array.astype(np.float64)


def label_to_json(label: Any) -> Any:
    """Turn a label into JSON data. Tuples become lists, which no label can be."""
    if isinstance(label, tuple):
        return [label_to_json(part) for part in label]
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    finite = isinstance(label, float) and math.isfinite(label)
    if label is None or finite or isinstance(label, str | int):
        return label
    if type(label).__str__ is not object.__str__:
        return str(label)  # such as a date, whose text still matches it
    raise ValueError(
        f"The node label {label!r} cannot be stored. Relabel the nodes with text, "
        "finite numbers or tuples of those."
    )


def label_from_json(label: Any) -> Any:
    return tuple(map(label_from_json, label)) if isinstance(label, list) else label


def pack_sparse(prefix: str, matrix: sparse.csr_array) -> dict[str, Any]:
    """Name the three arrays of a CSR matrix."""
    return {f"{prefix}_{part}": getattr(matrix, part) for part in _CSR_PARTS}


def unpack_sparse(
    prefix: str, arrays: dict[str, Array], shape: Any
) -> sparse.csr_array:
    """Rebuild and check a matrix that `pack_sparse` took apart."""
    parts = tuple(arrays[f"{prefix}_{part}"] for part in _CSR_PARTS)
    matrix = sparse.csr_array(parts, shape=tuple(shape))
    matrix.check_format(full_check=True)  # kernels trust these indices
    return matrix


def _noun(kind: str) -> str:
    return re.split(r"\.|(?=[A-Z])", kind)[-1].lower()


def _foreign(path: object, kind: str, found: Any = None) -> Refused:
    noun = _noun(kind)
    other = f" but a saved {_noun(found)}" if str(found).startswith("graphcs.") else ""
    return Refused(
        f"{path} is not a graphcs {noun} file{other}. Pass one from {noun}.save."
    )


def _read_header(archive: Any, path: object, kind: str, version: int) -> dict[str, Any]:
    try:
        header = json.loads(archive["header"].tobytes())
    except (KeyError, ValueError, AttributeError):
        header = None
    found = header.get("format") if isinstance(header, dict) else None
    if found != kind:
        raise _foreign(path, kind, found)
    if header["version"] > version:
        raise Refused(
            f"{path} has format version {header['version']}, newer than version "
            f"{version}, which this graphcs reads. Upgrade graphcs."
        )
    return header
