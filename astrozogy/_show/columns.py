"""Tables as people read them: the columns that matter, rounded."""

import math
from typing import Any

from astropy.table import Table

from astrozogy._common.flags import Flag
from astrozogy._write.tables import COLOURS, plain_columns

#: The columns that are shown, in order, with their formats.
_FORMATS = {
    "object": "d",
    "type": "s",
    "detections": "d",
    "target": "s",
    "image": "s",
    "mjd": ".4f",
    "first_mjd": ".4f",
    "bjd": ".5f",
    "x": ".1f",
    "y": ".1f",
    "ra": ".6f",
    "dec": "+.6f",
    "significance": "+.1f",
    "flux": ".5g",
    "flux_err": ".3g",
    "upper_limit": ".3g",
    "reference_flux": ".5g",
    "mag": ".2f",
    "mag_err": ".2f",
    "mag_limit": ".2f",
    "total_mag": ".2f",
    "total_mag_err": ".2f",
    "rate": ".3g",
    "angle": ".0f",
    "kind": "s",
}
#: The colour of each type of object.
_TYPE_COLOURS = {
    "transient": "lime",
    "variable": "gold",
    "moving": "cyan",
    "defect": "red",
    "single": "violet",
}


def colour_of(kind: str) -> str:
    """Return the colour of a kind of candidate or a type of object, for CSS and matplotlib."""
    # What DS9 calls green, these call lime.
    return (COLOURS | _TYPE_COLOURS)[kind].replace("green", "lime")


def displayed(table: Table) -> dict[str, list[str]]:
    """Return each heading with its cells, leaving out the columns that would be empty."""
    plain, shown = plain_columns(table), {}
    # Across images, only the positions on the reference can be compared.
    if "reference_x" in plain.colnames:
        plain["x"], plain["y"] = plain["reference_x"], plain["reference_y"]
    # A streak's angle is evidence for its kind, which is not shown; a moving object's is.
    hidden = () if "rate" in plain.colnames else ("angle",)
    for name in (name for name in _FORMATS if name in plain.colnames and name not in hidden):
        unit = str(plain[name].unit or "") if name in ("flux", "rate", "angle") else ""
        heading = f"{name} ({unit})" if unit else name
        shown[heading] = [cell(value, _FORMATS[name]) for value in plain[name].tolist()]
    if "flags" in plain.colnames:
        names = (Flag(bits).name or "" for bits in plain["flags"].tolist())
        shown["flags"] = [name.lower().replace("|", ", ") for name in names]
    return {heading: cells for heading, cells in shown.items() if any(cells)}


def cell(value: Any, spec: str = ".4g") -> str:
    """Return a value as text: nothing for NaN, and no exponent on a number of ordinary size."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return str(value)
    text = "" if math.isnan(value) else format(value, spec)
    return format(value, ".0f") if "e+0" in text else text
