"""Units of measure, called measures here since a unit is a machine, and converting among them."""

import unicodedata
from fractions import Fraction
from typing import NamedTuple

import polars as pl


class Measure(NamedTuple):
    base: str
    size: Fraction
    zero: Fraction = Fraction(0)
    """Where its zero lies, in the base."""


_POWERS = {"": 0, "m": -3, "u": -6, "n": -9, "c": -2, "h": 2, "k": 3, "M": 6, "G": 9}
_PREFIXED = ("m", "s", "g", "V", "A", "Ω", "Pa", "N", "W", "Wh", "Ah", "Hz", "m/s", "m/s2", "l")
_OTHERS = {
    "m": {"micron microns": "1e-6", "in inch inches": ".0254", "mil mils thou": "254e-7",
          "mi mile miles": "1609.344"},
    "s": {"sec secs second seconds": "1", "min mins minute minutes": "60", "d day days": "86400",
          "h hr hrs hour hours std stunden": "3600"},
    "Ω": {"ohm ohms": "1", "mohm": "1e-3", "kohm": "1e3", "Mohm": "1e6"},
    "V": {"volt volts": "1"},
    "Pa": {"bar": "1e5", "mbar": "100", "psi": "6894.757293168"},
    "m/s": {"in/s ips": ".0254", "km/h": "5/18", "mph": ".44704"},
}  # fmt: skip
_KNOWN = {
    **{p + b: Measure(b, Fraction(10) ** n) for p, n in _POWERS.items() for b in _PREFIXED},
    **{
        name: Measure(base, Fraction(size))
        for base, sizes in _OTHERS.items()
        for spellings, size in sizes.items()
        for name in spellings.split()
    },
    "K": Measure("K", Fraction(1)),
    **dict.fromkeys(("°C", "degC"), Measure("K", Fraction(1), Fraction("273.15"))),
    **dict.fromkeys(("°F", "degF"), Measure("K", Fraction(5, 9), Fraction("459.67") * 5 / 9)),
}
_IN_ANY_CASE = {name.lower(): measure for name, measure in reversed(_KNOWN.items())}


def measure(text: str | None) -> Measure | None:
    """Case tells mV from MV, and is otherwise free."""
    plain = unicodedata.normalize("NFKC", text or "").replace("μ", "u").replace(" ", "")
    return _KNOWN.get(plain) or _IN_ANY_CASE.get(plain.lower())


def is_known(text: str | None) -> bool:
    return measure(text) is not None


def are_convertible(*texts: str | None) -> bool:
    bases = {found and found.base for found in map(measure, texts)}
    return len(bases) == 1 and None not in bases


def are_scales_of_one(words: list[str]) -> bool:
    """Whether these are the likes of mV and V, as opposed to names such as D and H."""
    is_spelt_out = any(len(word) > 1 for word in words)
    return is_spelt_out and len({*map(measure, words)}) > 1 and are_convertible(*words)


def converted(values: pl.Series, old: Measure, new: Measure) -> pl.Series:
    return scaled(values, old.size / new.size) + float((old.zero - new.zero) / new.size)


def scaled(values: pl.Series, factor: Fraction) -> pl.Series:
    # numpy divides exactly, so 380 mV is the number that 0.38 V is.
    numbers = values.to_numpy() * float(factor.numerator) / float(factor.denominator)
    return pl.Series(values.name, numbers, nan_to_null=True)
