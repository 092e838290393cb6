"""Errors whose message is written for the user, each with its exit status."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pydantic import ValidationError

PLAINER = {
    "extra_forbidden": "unknown key",
    "string_pattern_mismatch": "a name has only ASCII letters, digits, '-', '_' and '.'",
}


class TsmnetError(Exception):
    """A failure that the message explains in full; the command prints it without a traceback."""

    exit_status = 1


class UsageError(TsmnetError, ValueError):
    """An argument, option or setting cannot be used."""

    exit_status = 2


class WrongTypeError(UsageError, TypeError):
    """An argument of the library is of another kind than it takes."""


class DeviceError(UsageError):
    """A network cannot compute on the device that it was given."""


class AudioError(TsmnetError):
    """A file cannot be decoded or encoded."""


class ModelError(TsmnetError):
    """A model is missing, damaged or of the wrong kind."""


class DivergedError(TsmnetError):
    """Training failed and no recovery helped."""

    exit_status = 3


def describe_invalid(error: "ValidationError") -> str:
    """Each invalid key of a settings file, by its dotted name."""
    problems = []
    for problem in error.errors():
        key = ".".join(str(part) for part in problem["loc"])
        cause = PLAINER.get(problem["type"], problem["msg"])
        problems.append(f"{key}: {cause}" if key else cause)
    return "; ".join(problems)


def full_install_advice(missing: ModuleNotFoundError) -> str:
    package = str(missing.name).partition(".")[0]
    return (
        f"this needs {package}, which the full install of tsmnet brings:"
        " `pip install .` in a clone, or `pip install git+URL` without `#subdirectory=light`"
    )


def first_line(error: BaseException) -> str:
    """The gist of a library's error, for use inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def describe_error(error: BaseException) -> str:
    """One line for a job's record."""
    is_ours = isinstance(error, TsmnetError)
    return str(error) if is_ours else f"{type(error).__name__}: {first_line(error)}"
