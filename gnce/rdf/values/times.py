"""XSD's dates, times and durations: parsing, writing and the calendar, which is proleptic Gregorian with a year 0."""

import re
from fractions import Fraction
from typing import NamedTuple

DAY = 86_400
MAX_ZONE_OFFSET = 14 * 3_600
"""The most seconds by which a time with no zone may differ from the same time in UTC."""

Seconds = int | Fraction

_YEAR = r"(?P<year>-?(?:[1-9][0-9]{4,}|[0-9]{4}))"
_MONTH, _DAY = r"-(?P<month>0[1-9]|1[0-2])", r"-(?P<day>0[1-9]|[12][0-9]|3[01])"
_TIME = r"(?P<hour>[01][0-9]|2[0-4]):(?P<minute>[0-5][0-9]):(?P<second>[0-5][0-9](?:\.[0-9]+)?)"
_ZONE = r"(?P<zone>Z|[+-](?:(?:0[0-9]|1[0-3]):[0-5][0-9]|14:00))?"
_LAYOUTS = {
    "dateTime": f"{_YEAR}{_MONTH}{_DAY}T{_TIME}{_ZONE}",
    "date": _YEAR + _MONTH + _DAY + _ZONE,
    "time": _TIME + _ZONE,
    "gYearMonth": _YEAR + _MONTH + _ZONE,
    "gYear": _YEAR + _ZONE,
    "gMonthDay": f"-{_MONTH}{_DAY}{_ZONE}",
    "gMonth": f"-{_MONTH}{_ZONE}",
    "gDay": f"--{_DAY}{_ZONE}",
}
_PATTERNS = {name: re.compile(layout) for name, layout in _LAYOUTS.items()}
FIELDS = {name: frozenset(pattern.groupindex) for name, pattern in _PATTERNS.items()}
"""For each XSD type, the fields of a Moment that its lexical form gives."""
_DURATION = re.compile(
    r"(-?)P(?=.)(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?=.)(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d*)?|\.\d+)S)?)?",
    re.ASCII,
)


class Moment(NamedTuple):
    """A value of any of XSD's date and time types. Fields that its type lacks are those of 1972-01-01T00:00:00."""

    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: Seconds
    zone: int | None
    """Minutes east of UTC."""

    @property
    def instant(self) -> Seconds:
        """The seconds since the start of March in year 0, in UTC. A value with no zone is taken to be in UTC."""
        minutes = self.hour * 60 + self.minute - (self.zone or 0)
        return day_number(self.year, self.month, self.day) * DAY + minutes * 60 + self.second


class Duration(NamedTuple):
    months: int
    seconds: Seconds

    def __neg__(self) -> "Duration":
        return Duration(-self.months, -self.seconds)


def day_number(year: int, month: int, day: int) -> int:
    """Return the days since March 1 of year 0. Years start in March here, so that a leap day comes last."""
    if month <= 2:
        year, month = year - 1, month + 12
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 + day - 1


def _days_in(year: int, month: int) -> int:
    return 31 if month == 12 else day_number(year, month + 1, 1) - day_number(year, month, 1)


def _date_of(number: int) -> tuple[int, int, int]:
    """Return the year, month and day of a `day_number`."""
    year = number * 400 // day_number(400, 3, 1) + 1
    while day_number(year, 3, 1) > number:
        year -= 1
    month = (5 * (number - day_number(year, 3, 1)) + 2) // 153 + 3
    year, month = (year + 1, month - 12) if month > 12 else (year, month)
    return year, month, number - day_number(year, month, 1) + 1


def add_duration(moment: Moment, step: Duration) -> Moment:
    """Add the months, with the day clamped to the month's last, and then the seconds. The zone stays the same.

    >>> write_moment(add_duration(parse_moment("2000-01-31", "date"), parse_duration("P1MT36H")), "dateTime")
    '2000-03-01T12:00:00'
    """
    year, month = divmod(moment.year * 12 + moment.month - 1 + step.months, 12)
    start = day_number(year, month + 1, min(moment.day, _days_in(year, month + 1)))
    minutes, second = divmod(moment.second + step.seconds, 60)
    days, minutes = divmod(minutes + moment.hour * 60 + moment.minute, 24 * 60)
    return Moment(*_date_of(start + days), *divmod(minutes, 60), second, moment.zone)


def _parse_seconds(text: str) -> Seconds:
    return Fraction(text) if "." in text else int(text)


def parse_moment(text: str, type_name: str) -> Moment | None:
    """Parse a lexical form of an XSD type such as "date". Return None if it is ill-formed."""
    if not (match := _PATTERNS[type_name].fullmatch(text)):
        return None
    field = match.groupdict().get
    year, month, day = int(field("year", 1972)), int(field("month", 1)), int(field("day", 1))
    hour, minute, second = int(field("hour", 0)), int(field("minute", 0)), _parse_seconds(field("second", "0"))
    if day > 28 and day > _days_in(year, month):
        return None
    if hour == 24:
        if minute or second:
            return None
        hour = 0
        if type_name == "dateTime":
            day += 1
            if day > _days_in(year, month):
                year, month, day = year + month // 12, month % 12 + 1, 1
    return Moment(year, month, day, hour, minute, second, _parse_zone(match["zone"]))


def _parse_zone(text: str | None) -> int | None:
    if text is None:
        return None
    return 0 if text == "Z" else int(text[:3]) * 60 + int(text[0] + text[4:])


def write_zone(zone: int | None) -> str:
    if zone is None:
        return ""
    return f"{'-' if zone < 0 else '+'}{abs(zone) // 60:02}:{abs(zone) % 60:02}" if zone else "Z"


def write_seconds(seconds: Seconds, width: int = 1) -> str:
    """Write a number that is not negative in decimal, with at least `width` digits before the point."""
    whole, fraction = divmod(seconds, 1)
    places = fraction.denominator.bit_length()  # Enough, since it divides a power of ten.
    return f"{whole:0{width}}" + (f".{int(fraction * 10**places):0{places}}".rstrip("0") if fraction else "")


def write_moment(moment: Moment, type_name: str) -> str:
    """Return the canonical lexical form in an XSD type such as "date"."""
    year = f"{'-' if moment.year < 0 else ''}{abs(moment.year):04}"
    month, day = f"-{moment.month:02}", f"-{moment.day:02}"
    time = f"{moment.hour:02}:{moment.minute:02}:{write_seconds(moment.second, 2)}"
    texts = {
        "dateTime": f"{year}{month}{day}T{time}",
        "date": year + month + day,
        "time": time,
        "gYearMonth": year + month,
        "gYear": year,
        "gMonthDay": f"-{month}{day}",
        "gMonth": f"-{month}",
        "gDay": f"--{day}",
    }
    return texts[type_name] + write_zone(moment.zone)


def parse_duration(text: str, has_months: bool = True, has_seconds: bool = True) -> Duration | None:
    """Parse a duration. Return None if it is ill-formed, or has a component that its type lacks."""
    if not (match := _DURATION.fullmatch(text)):
        return None
    if (not has_months and any(match.group(2, 3))) or (not has_seconds and any(match.group(4, 5, 6, 7))):
        return None
    sign = -1 if match[1] else 1
    years, months, days, hours, minutes, seconds = (_parse_seconds(part) for part in match.groups("0")[1:])
    return Duration(sign * int(12 * years + months), sign * (days * DAY + hours * 3_600 + minutes * 60 + seconds))


def write_duration(duration: Duration, is_of_months: bool = False) -> str:
    """Return the canonical lexical form. Set `is_of_months` for an xsd:yearMonthDuration, whose zero is P0M."""
    years, months = divmod(abs(duration.months), 12)
    minutes, seconds = divmod(max(duration.seconds, -duration.seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    date, time = (
        "".join(write_seconds(amount) + unit for amount, unit in zip(amounts, units, strict=True) if amount)
        for amounts, units in (((years, months, days), "YMD"), ((hours, minutes, seconds), "HMS"))
    )
    text = date + (f"T{time}" if time else "") or ("0M" if is_of_months else "T0S")
    return f"{'-' if min(duration) < 0 else ''}P{text}"
