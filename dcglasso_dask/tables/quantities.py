"""Numbers that are dressed up: with a currency sign or a unit, in brackets, or at full width."""

import re
import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

# Other letters before a number, as in SKU 1042, make a code of it.
_CODES = "USD|EUR|GBP|JPY|CHF|CNY|CAD|AUD|NZD|INR|BRL|MXN|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|SGD|HKD|KRW"
_CURRENCY = f"[A-Z]{{0,2}}[$¢£¤¥\u20a0-\u20bf]|{_CODES}"
# Where a column has several endings, only these tell measurements from codes such as 12A and 12B.
_UNITS = re.compile(
    r"[mµμkcd]?[gmlL]|[KM]?[gG]s?|lbs?|oz|st|t|mi|ft|in|yd|gal|[mµμn]?s|secs?|mins?|h|hrs?|d|wks?"
    r"|(second|minute|hour|day|week|month|year|mile|ton|pound)s?|yrs?|mos?|[kM]?Wh?|b?hp|PS|%"
    r"|°[CF]?|[kKMGT]i?B|mph|km/h|kmp[lh]|mpg|km/kg|[kc]?m[23]|sq ?ft|cc|CC|k|K|M|bn|[kM]?Pa"
    r"|psi|bar|[kMG]?Hz|[mµμ]?(g|mol)/[dm]?[lL]|Nm|kgm"
)
_SIGN = "[-+\u2212]?"
_QUANTITY = (
    rf"^(?P<open>\(?)(?P<sign>{_SIGN}) *(?P<before>{_CURRENCY}|) *"
    rf"(?P<inner_open>\(?)(?P<inner_sign>{_SIGN})"
    "(?P<number>[.,]?[0-9](?:[0-9.,' \u2019]*[0-9])?(?:[eE][-+]?[0-9]+)?)"
    r"(?P<inner_close>\)?) *(?P<after>(?:[^-+0-9(),.:#?* ][^0-9()]{0,11}|[kcm]?m[23])?)"
    r"(?P<close>\)?)$"
)
# Accountants write nothing as a dash beside the currency.
_ZERO = f"^(?:({_CURRENCY}) *[-\u2013]|[-\u2013] +({_CURRENCY}))$", r"0 \1\2"
_ONE_QUANTITY = re.compile(_QUANTITY)


def bare_number(cell: str) -> tuple[str, str] | None:
    """A cell's digits and its unit, if it has the form of a quantity."""
    found = _ONE_QUANTITY.match(re.sub(*_ZERO, unicodedata.normalize("NFKC", cell)))
    return (found["number"], found["before"] + found["after"]) if found else None


def is_currency(unit: str) -> bool:
    return re.fullmatch(_CURRENCY, unit) is not None


def is_known_unit(unit: str) -> bool:
    return is_currency(unit) or _UNITS.fullmatch(unit.strip().rstrip(".")) is not None


def undressed(text: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each entry's signed number and its unit. What is no quantity stays, with a null unit."""
    plain = pc.utf8_normalize(text.cast(pa.string()), "NFKC")
    parts = pc.extract_regex(pc.replace_substring_regex(plain, *_ZERO), _QUANTITY)
    part = dict(zip((own.name for own in parts.type), parts.flatten(), strict=True))

    def joined(*names: str) -> pa.Array:
        return pc.binary_join_element_wise(*(part[name] for name in names), "")

    # Accountants write a loss in brackets. Any other use of them leaves no number.
    marks = joined("open", "sign", "inner_open", "inner_sign", "inner_close", "close")
    number = pc.binary_join_element_wise(pc.replace_substring(marks, "()", "-"), part["number"], "")
    return pc.coalesce(number, text.cast(pa.string())), joined("before", "after")
