"""A sweep's figures: rate against the first swept key, and the solvers' convergence."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from twin.report.style import DASHES, MARKERS, canvas, colour, literal, save, styled

if TYPE_CHECKING:
    from twin.sweep.summary import Row

_SCHEMES = {"joint": "Joint", "random_ris": "Random RIS", "no_ris": "No RIS", "communication_only": "No floor"}
_SCHEMES["beamforming_only"] = "Beamforming only"
_AXES = {
    "bs.power_w": "Transmit power P (W)",
    "bs.power_dbm": "Transmit power P (dBm)",
    "bs.antennas": "Antennas M",
    "ris.elements": "Reflecting elements N",
    "radar.snr_floor_db": "Radar SNR floor Γ (dB)",
    "radar.slots": "Slots L",
    "design.phase_bits": "Phase bits (0 is continuous)",
}
_UNITS = {"w": "W", "dbm": "dBm", "db": "dB", "hz": "Hz", "m": "m", "m2": "m²", "deg": "°"}
_WORDS = {"fast": "fast solver", "paper": "Algorithm 1", "raytracing": "traced", "statistical": "statistical"}


def _axis_label(key: str) -> str:
    name, _, unit = key.rpartition("_")
    return _AXES.get(key) or (f"{name} ({_UNITS[unit]})" if unit in _UNITS else key)


def _describe(key: str, value: Any) -> str:
    if key in ("design.solver", "channel.backend"):
        return _WORDS.get(value, str(value))
    if key == "design.phase_bits":
        return f"{value}-bit" if value else "continuous"
    name = {"bs.antennas": "M", "ris.elements": "N"}.get(key, key)
    return f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"


def _rates(rows: list["Row"], x_label: str | None) -> Figure:
    """Colour and marker tell the schemes apart and dashes the other keys, so the figure reads in grey."""
    x_key, *others = rows[0].values
    xs = list(dict.fromkeys(row.values[x_key] for row in rows))
    numeric = all(type(x) in (int, float) and np.isfinite(x) for x in xs)
    curves: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in sorted(rows, key=lambda row: row.values[x_key]) if numeric else rows:
        curves[row.scheme, ", ".join(_describe(key, row.values[key]) for key in others)].append(row)
    schemes, variants = (list(dict.fromkeys(names)) for names in zip(*curves, strict=True))
    shortfall = any(row.feasible_share < 1 for row in rows)
    legend_rows = -(-len(curves) // (columns := 2 if others else 3))
    figure = Figure(figsize=(4.2, 3.0 + 0.17 * legend_rows + 0.9 * shortfall), layout="constrained")
    panels = figure.subplots(1 + shortfall, sharex=True, squeeze=False, height_ratios=[3, 1][: 1 + shortfall])[:, 0]
    for (scheme, variant), points in curves.items():
        x = np.array([p.values[x_key] if numeric else xs.index(p.values[x_key]) for p in points])
        rate, low, high, share = np.array(
            [(p.sum_rate, p.sum_rate_low, p.sum_rate_high, p.feasible_share) for p in points]
        ).T
        index = schemes.index(scheme) if len(schemes) > 1 else variants.index(variant)
        look = {"color": colour(index), "marker": MARKERS[index % len(MARKERS)]}
        dash = DASHES[(variants.index(variant) if others else index) % len(DASHES)] if numeric else "none"
        label = ", ".join(filter(None, [_SCHEMES[scheme] if len(schemes) > 1 or not others else "", variant]))
        panels[0].plot(x, rate, linestyle=dash, label=literal(label), **look)
        panels[0].plot(x[share < 1], rate[share < 1], linestyle="none", markerfacecolor="white", **look)
        if numeric and len(x) > 1:
            panels[0].fill_between(x, low, high, color=look["color"], alpha=0.2, linewidth=0)
        else:
            panels[0].vlines(x, low, high, color=look["color"])
        if shortfall:
            panels[1].plot(x, 100 * share, linestyle=dash, markersize=3, **look)
    panels[0].set_ylabel("Sum rate (bit/s/Hz)")
    if shortfall:
        panels[1].set(ylabel="Feasible (%)", ylim=(-8, 108))
    if not numeric:
        panels[-1].set_xticks(range(len(xs)), [literal(_WORDS.get(x, str(x))) for x in xs])
        panels[-1].set_xlim(-0.5, len(xs) - 0.5)
    elif min(xs) > 0 and max(xs) >= 100 * min(xs) and not x_key.endswith(("_db", "_dbm")):
        panels[-1].set_xscale("log")
    elif all(isinstance(x, int) for x in xs):
        panels[-1].xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    panels[-1].set_xlabel(literal(x_label or _axis_label(x_key)))
    figure.legend(loc="outside upper center", ncols=columns, handlelength=2.8, columnspacing=1.2)
    return figure


def _convergence(rows: list["Row"]) -> Figure:
    """The first scheme's mean search at the last value of the first key, for each value of the others."""
    x_key, *others = rows[-1].values
    shown = [row for row in rows if row.scheme == rows[0].scheme and row.history]
    shown = [row for row in shown if not others or row.values[x_key] == rows[-1].values[x_key]]
    figure, axes = canvas()
    for index, row in enumerate(shown):
        label = literal(", ".join(_describe(key, row.values[key]) for key in others or [x_key]))
        rounds = range(1, len(row.history) + 1)
        axes.plot(rounds, row.history, color=colour(index), linestyle=DASHES[index % len(DASHES)], label=label)
    axes.set(xlabel="Round", ylabel="Mean sum rate (bit/s/Hz)")
    if others:
        axes.set_title(literal(f"{_axis_label(x_key)} = {rows[-1].values[x_key]}"), fontsize=9)
    if shown:
        axes.legend()
    return figure


def draw(rows: list["Row"], stem: Path, x_label: str | None, convergence: bool, fell_back: bool) -> list[Path]:
    """Write the figures as PDF and PNG."""
    with styled():
        figure = _rates(rows, x_label)
        if fell_back:
            figure.axes[0].set_title("Statistical fallback: the scene was not traced", fontsize=8)
        files = save(figure, stem)
        return files + (save(_convergence(rows), stem.with_name(f"{stem.name}_convergence")) if convergence else [])
