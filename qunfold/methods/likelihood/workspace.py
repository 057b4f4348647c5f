"""The templates as a HistFactory workspace, in pyhf's JSON."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from qunfold.core import limits
from qunfold.core.arrays import Array, divide
from qunfold.methods.likelihood.templates import Templates

Json: TypeAlias = dict[str, Any]

# HistFactory has no multinomial. A second channel counts all shots so many times over, which holds
# their total to a thousandth of its Poisson variance.
_TOTAL_WEIGHT = 1000.0


def workspace(templates: Templates, truth: Array, allow_negative: bool) -> Json:
    """The true bin i holds `truth[i]` times the parameter mu_i."""
    truth, size = truth[templates.true_bins], len(templates.true_bins)
    channels = {"measured": np.eye(len(templates.observed))}
    if templates.has_fixed_total:
        channels["shots"] = np.full((1, len(templates.observed)), _TOTAL_WEIGHT)
    parameters = [
        {"name": f"mu_{number}", "inits": [start], "bounds": [[-most * allow_negative + 0.0, most]]}
        for number, start, most in zip(
            templates.true_bins.tolist(),
            (templates.start[:size] / truth).tolist(),
            (templates.upper_bounds / truth).tolist(),
            strict=True,
        )
    ]
    config = {"poi": parameters[0]["name"], "parameters": parameters}
    return {
        "channels": [
            {"name": name, "samples": list(_samples(templates, truth, summing))}
            for name, summing in channels.items()
        ],
        "observations": [
            {"name": name, "data": (summing @ templates.observed).tolist()}
            for name, summing in channels.items()
        ],
        "measurements": [{"name": "unfolding", "config": config}],
        "version": "1.0.0",
    }


def _modifier(name: str, kind: str, data: object = None) -> Json:
    return {"name": name, "type": kind, "data": data}


def _apart(names: Sequence[str], ours: Sequence[str]) -> list[str]:
    """The user's names, with underscores after any that pyhf or the workspace has a use for."""
    taken, renamed = {*names, *ours}, []
    for name in names:
        free = name
        while name in ours and free in taken:
            free += "_"
        taken.add(free)
        renamed.append(free)
    return renamed


def _parameter_names(templates: Templates) -> list[str]:
    """One for each nuisance parameter."""
    is_single = [source.down is not None or source.is_free for source in templates.nuisances]
    pairs = list(zip(templates.nuisances, is_single, strict=True))
    modes = {
        s.name: [f"{s.name}[{n}]" for n in range(len(s.mixing))] for s, one in pairs if not one
    }
    ours = ["staterror", "lumi", *(f"mu_{number}" for number in templates.true_bins)]
    ours += [name for names in modes.values() for name in names]
    singles = iter(_apart([source.name for source, one in pairs if one], ours))
    return [name for s, one in pairs for name in ([next(singles)] if one else modes[s.name])]


def _samples(templates: Templates, truth: Array, summing: Array) -> Iterator[Json]:
    """Those of one channel, whose bins are `summing` times the measured ones."""
    scales = np.append(truth, np.ones(len(templates.fixed_samples)))
    totals, stack, *mixings = templates.split
    nominal = summing @ templates.nominal_array * scales
    limits.check_templates(len(mixings[0]) * templates.nominal_array.size)
    odd, even = np.zeros((2, len(mixings[0]), *nominal.shape))
    for changes, mixing in zip((odd, even), mixings, strict=True):
        for place, weights in enumerate(mixing):
            changes[place] = summing @ stack.summed(weights) * scales
    names, is_free = _parameter_names(templates), templates.constraints == 0
    # pyhf adds the samples' errors in quadrature, and divides by their sum.
    shares = divide(np.abs(nominal), np.linalg.norm(nominal, axis=1, keepdims=True))
    relative = np.sqrt(summing @ templates.relative_variance)
    errors = shares * (relative * nominal.sum(axis=1))[:, None]
    ours = [f"true_bin_{number}" for number in templates.true_bins]
    samples = [*ours, *_apart(templates.fixed_samples[:-1], [*ours, "fakes"]), "fakes"]
    for place, sample in enumerate(samples):
        contents, modifiers = nominal[:, place], []
        if place < len(truth):
            modifiers.append(_modifier(f"mu_{templates.true_bins[place]}", "normfactor"))
        for name, up, down in zip(names, totals.up[:, place], totals.down[:, place], strict=False):
            if max(abs(up - 1), abs(down - 1)) > 1e-12:
                modifiers.append(_modifier(name, "normsys", {"hi": float(up), "lo": float(down)}))
        of_sample = zip(names, is_free, odd[:, :, place], even[:, :, place], strict=True)
        for name, is_factor, slope, bend in of_sample:
            if is_factor and slope.any():
                modifiers.append(_modifier(name, "normfactor"))
            elif (np.abs(slope) + np.abs(bend) > 1e-12 * np.abs(contents).max()).any():
                sides = {"hi_data": contents + bend + slope, "lo_data": contents + bend - slope}
                data = {key: side.tolist() for key, side in sides.items()}
                modifiers.append(_modifier(name, "histosys", data))
        if not modifiers and not contents.any():
            continue
        if relative.any():
            modifiers.append(_modifier("staterror", "staterror", errors[:, place].tolist()))
        yield {"name": sample, "data": contents.tolist(), "modifiers": modifiers}
