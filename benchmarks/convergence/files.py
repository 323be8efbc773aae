"""Problems from the user's .npz files."""

import zipfile
from pathlib import Path

import numpy as np

from convergence import cases

FORMAT = (
    "Save one with numpy.savez, holding weights `w`, either a matrix `L` or `kets` with a row for "
    "each weight, and optionally `f_star`."
)


def load(path: Path) -> cases.Case:
    """``-sum(w log(L @ x))`` on the simplex, or ``-sum(w log(ket' X ket))`` on density matrices.

    Raises:
        ValueError: With the file's name, if it is unreadable or holds no such problem.
    """
    try:
        return _case(_read(path))
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror}.") from None
    except (ValueError, TypeError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path}: {error}") from None


def _read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError(f"This is not an .npz file. {FORMAT}")
        file.seek(0)
        with np.load(file) as archive:
            if "w" not in archive or ("L" in archive) == ("kets" in archive):
                raise ValueError(f"It holds {sorted(archive)}. {FORMAT}")
            return {name: archive[name] for name in ("L", "kets", "w", "f_star") if name in archive}


def _case(arrays: dict[str, np.ndarray]) -> cases.Case:
    for name, array in arrays.items():
        if array.dtype.kind not in ("biufc" if name == "kets" else "biuf"):
            raise ValueError(f"{name} cannot be of type {array.dtype}. {FORMAT}")
    name = "L" if "L" in arrays else "kets"
    rows, w, f_star = arrays[name], arrays["w"].astype(float), arrays.get("f_star")
    if rows.ndim != 2 or w.shape != rows.shape[:1]:
        raise ValueError(f"{name} has shape {rows.shape} and w has shape {w.shape}. {FORMAT}")
    if f_star is not None and (f_star.size != 1 or not np.isfinite(f_star).all()):
        raise ValueError(f"f_star must be one finite number, or be left out; got {f_star}.")
    build, dtype = (cases.likelihood, float) if name == "L" else (cases.tomography, complex)
    try:
        case = build(rows.astype(dtype), w)
    except ValueError as error:
        raise ValueError(f"{name} and w make no problem: {error}") from None
    # The gallery's objectives are divided by the sum of the weights.
    return case if f_star is None else case._replace(f_star=f_star.item() / w.sum())
