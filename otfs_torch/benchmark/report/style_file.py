"""`--style`: a user's matplotlib settings."""

import re
from pathlib import Path
from typing import Any

from otfs_torch.inputs import values
from otfs_torch.inputs.errors import InputError, inside, unknown
from otfs_torch.inputs.files import read_text


def read_style(name: str | None) -> dict[str, Any]:
    """The settings in a style file, or in the style of that name that matplotlib ships.

    matplotlib's own reader takes UTF-8 only, and passes over a mistake with a line in its log.
    """
    if name is None:
        return {}
    import matplotlib.style

    if name in matplotlib.style.library and not Path(name).exists():
        return {str(key): value for key, value in matplotlib.style.library[name].items()}
    settings: Any = matplotlib.RcParams()
    for number, line in enumerate(read_text(Path(name), limit_mb=1).splitlines(), 1):
        key, colon, value = map(values.plain, re.sub(r"""("[^"]*"|'[^']*')|#.*""", r"\1", line).partition(":"))
        with inside(f"{name}: line {number}"):
            if key and not colon:
                raise InputError(f"expected 'key: value', found '{key[:40]}'")
            if key and key not in matplotlib.rcParams:
                raise unknown("setting", key, matplotlib.rcParams)
            try:
                settings.update({key: value.removeprefix('"').removesuffix('"')} if key else {})
            except ValueError as error:
                raise InputError(str(error)[:200]) from None
    return {key: value for key, value in dict.items(settings) if key not in ("backend", "interactive")}
