"""Any result as a flat dict of strings, and the differences between two such dicts."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.text import Text

import kjbayes as kj

# Attributes of the public classes that hold their results.
ATTRIBUTES = {
    "Answer": "draws notes",
    "Overlap": "draws notes p_value",
    "Counts": "counts edges dates exposure notes report",
    "Events": "angles dates windows notes report",
    "Day": "conditions total problems",
    "Estimate": "mixture log_likelihood aic bic trace converged problems",
    "FitCheck": "passed misplaced p_value worst",
    "Mixture": "params",
    "Posterior": "converged problems comparison",
    "Regression": "converged problems",
    "Score": "elpd se p unit pointwise pareto_k problems",
}
# These differ between two runs of the same code.
VOLATILE = re.compile(r"created_at|sampling_time|checksum|seconds")
NUMBER = re.compile(r"\d+(?:[.,:]\d+)*")
TEXT = "text: "


def flatten(value, name):
    if VOLATILE.search(name.rpartition(".")[2]):
        return {}
    if (parts := _parts(value)) is not None:
        flat = {}
        for key, part in parts.items():
            flat.update(flatten(part, f"{name}.{key}"))
        return flat
    if isinstance(value, np.ndarray):
        return {name: _digest(value)}
    if isinstance(value, Exception):
        kind = next(base for base in type(value).__mro__ if base.__module__ == "builtins")
        return {name: f"{TEXT}{value}", f"{name}.raised": kind.__name__}
    if isinstance(value, int | float | np.number | None):
        return {name: repr(value)}
    return {name: TEXT + str(value).replace(os.getcwd(), "")}


def _parts(value):
    """What a container holds, by name, or None for a single value."""
    if attributes := ATTRIBUTES.get(type(value).__name__):
        parts = {name: getattr(value, name, None) for name in attributes.split()}
        if isinstance(value, kj.Posterior | kj.Regression):
            parts["posterior"] = value.idata["posterior"]
        return parts | {"text": repr(value)}
    if isinstance(value, pd.Series):
        return _parts(value.to_frame())
    if isinstance(value, pd.DataFrame):
        columns = {f"[{name}]": column.to_numpy() for name, column in value.items()}
        return columns | {"index": value.index.to_numpy(), "attrs": value.attrs}
    if isinstance(value, xr.DataTree):
        return {name: array.values for name, array in value.variables.items()} | {**value.children}
    if isinstance(value, Mapping):
        return {str(key): item for key, item in value.items()}
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "OU" and value.size < 50:
        return dict(enumerate(value.ravel().tolist()))
    if isinstance(value, Axes):
        return _drawn(value.figure)
    if isinstance(value, Path):
        return _file_contents(value)
    if hasattr(value, "to_dict"):
        return {"text": str(value), "record": value.to_dict()}
    return None


def _digest(array):
    content = str(array.tolist()).encode() if array.dtype.kind == "O" else array.tobytes()
    digest = f"{array.dtype}{array.shape} {hashlib.sha256(content).hexdigest()[:12]}"
    if array.dtype.kind in "fiu":
        digest += f" sum {float(array[np.isfinite(array)].sum())!r}"
    return digest


def _drawn(figure):
    shapes = []
    for ax in figure.axes:
        paths = [path for collection in ax.collections for path in collection.get_paths()]
        shapes += [line.get_xydata() for line in ax.lines]
        shapes += [path.vertices for path in paths]
        shapes += [patch.get_path().vertices for patch in ax.patches]
        shapes.append(np.array([ax.get_xlim(), ax.get_ylim()]))
    words = [text.get_text() for text in figure.findobj(Text) if text.get_text()]
    return {"shapes": np.vstack([np.empty((0, 2)), *shapes]), "words": " | ".join(words)}


def _file_contents(path):
    if path.is_dir():
        return {child.name: child for child in sorted(path.iterdir())}
    if path.suffix == ".csv":
        return {"table": pd.read_csv(path)}
    if path.suffix == ".json":
        return {"json": json.loads(path.read_text())}
    if path.suffix == ".html":
        without_pictures = re.sub(r"(?s)base64,[^\"]+|<svg.*?</svg>", "", path.read_text())
        return dict(enumerate(without_pictures.split("<h2")))
    if path.suffix == ".nc":
        with h5py.File(path) as file:
            keys = []
            file.visit(keys.append)
            descriptions = [text for text in file.attrs.values() if str(text).startswith("{")]
        return {"keys": dict.fromkeys(keys), "json": [json.loads(text) for text in descriptions]}
    return {"exists": path.exists()}


def differences(before, after):
    """The entries whose numbers changed, and those whose words alone did."""
    changed = []
    reworded = []
    for name in before | after:
        old = before.get(name, "(absent)")
        new = after.get(name, "(absent)")
        if old == new:
            continue
        pairs = enumerate(zip(old, new, strict=False))
        first_difference = next((i for i, (a, b) in pairs if a != b), min(len(old), len(new)))
        start = max(0, first_difference - 40)
        entry = f"{name}\n    - {old[start : start + 160]!r}\n    + {new[start : start + 160]!r}"
        both_text = old.startswith(TEXT) and new.startswith(TEXT)
        same_numbers = sorted(NUMBER.findall(old)) == sorted(NUMBER.findall(new))
        if both_text and same_numbers:
            reworded.append(entry)
        else:
            changed.append(entry)
    return changed, reworded
