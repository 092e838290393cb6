"""Spectrograms and curves as PNG files."""

import io
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from librosa.filters import mel
from matplotlib.figure import Figure
from matplotlib.image import imsave
from scipy.fft import rfft

WINDOW = 1024
BANDS = 96
RANGE_DB = 70
CURVES = ("discriminator", "feature_matching", "loss", "ar", "nr", "spread", "skipped")


def mel_levels(audio: np.ndarray, sample_rate: int, columns: int) -> np.ndarray:
    """(bands, columns) in dB of mono audio, evenly spread over its length."""
    window = WINDOW * max(1, round(sample_rate / 22050))
    frames = np.lib.stride_tricks.sliding_window_view(np.pad(audio, window // 2), window)
    chosen = frames[np.linspace(0, len(frames) - 1, columns).astype(int)]
    power = np.abs(rfft(chosen * np.hanning(window))) ** 2
    return 10 * np.log10(mel(sr=sample_rate, n_fft=window, n_mels=BANDS) @ power.T + 1e-12)


def bare_spectrogram(audio: np.ndarray, sample_rate: int) -> bytes:
    """A JPEG without axes, on a fixed scale, of (channels, samples) at the common loudness."""
    levels = np.max([mel_levels(channel, sample_rate, 900) for channel in audio], 0)
    top = 15 + 10 * np.log10(max(1, round(sample_rate / 22050)) ** 2)
    buffer = io.BytesIO()
    scale = {"vmin": top - RANGE_DB, "vmax": top, "cmap": "magma", "origin": "lower"}
    imsave(buffer, levels, format="jpeg", pil_kwargs={"quality": 88}, **scale)
    return buffer.getvalue()


def spectrograms(clips: Mapping[str, np.ndarray], sample_rate: int) -> bytes:
    """One below the other, on the same scales of time and level."""
    figure = Figure((8, 0.5 + 1.3 * len(clips)), layout="constrained")
    axes = figure.subplots(len(clips), sharex=True, squeeze=False)[:, 0]
    levels = {name: mel_levels(audio, sample_rate, 600) for name, audio in clips.items()}
    top = next(iter(levels.values())).max()
    for axis, (name, audio) in zip(axes, clips.items(), strict=True):
        extent = (0, len(audio) / sample_rate, 0, BANDS)
        style = {"origin": "lower", "aspect": "auto", "cmap": "magma"}
        axis.imshow(levels[name], extent=extent, vmin=top - RANGE_DB, vmax=top, **style)
        axis.set_title(name, loc="left", fontsize=9, parse_math=False)
        axis.set(yticks=[], ylabel="mel")
    axes[-1].set(xlim=(0, max(map(len, clips.values())) / sample_rate), xlabel="seconds")
    return png(figure)


def curves(rows: Sequence[Mapping[str, float]], title: str, marks: Mapping[str, float]) -> bytes:
    """Training metrics against `step`, with a labelled line at each mark."""
    names = [name for name in CURVES if any(row.get(name) for row in rows)] or ["skipped"]
    figure = Figure((8, 0.8 + 1.3 * len(names)), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for axis, name in zip(axes, names, strict=True):
        known = [row for row in rows if name in row]
        axis.plot([row["step"] for row in known], [row[name] for row in known])
        axis.set_ylabel(name.replace("_", "\n"))
        for number, (label, step) in enumerate(marks.items(), 1):
            axis.axvline(step, color=f"C{number}", linestyle="--", label=label)
    axes[0].set_title(title, fontsize=10, parse_math=False)
    axes[0].legend(fontsize=8)
    axes[-1].set_xlabel("step")
    return png(figure)


def png(figure: Figure, dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # of glyphs that the font lacks
        figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()
