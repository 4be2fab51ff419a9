"""Decides which field gives what, and in which unit. What cannot be known is refused or flagged."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from statistics import fmean, median

from lagwise_balancer.common.errors import InputError, suggest
from lagwise_loadgen.logs.formats import (
    INFERRED_TEXT,
    NGINX_CANARY_POOL,
    NGINX_SECONDS,
    USUAL_NAMES,
    LogFormat,
)
from lagwise_loadgen.logs.reading import FieldUse
from lagwise_loadgen.logs.sample import MOSTLY, Sample, unit_in_name
from lagwise_loadgen.logs.values import (
    ADDRESS,
    IP_ADDRESS,
    MAX_UNIX_TIME,
    MIN_UNIX_TIME,
    UNITS,
    WITH_UNIT,
    date,
    number,
    status_of,
    tries_of,
)

FIELD_KEYS = ("time", "start", "end", "duration", "server", "pool", "status")
UNIT_KEYS = ("time_unit", "duration_unit")
MAX_PLAUSIBLE_SECONDS = 30.0  # for the median request
DATE = "date"
_STATUSES = {*HTTPStatus, -1, 0, 444, 460, 463, *range(494, 500), *range(520, 531)}
_STATUS_NAME = re.compile(r"status|code$|^(sc|st|us|ok|success|result|outcome)$", re.IGNORECASE)
_SURE_STATUS_NAME = re.compile(  # unlike `area_code`
    r"status|(^|\.|http|resp|response|upstream|backend|target)[-_]?code$|^(sc|st|us)$",
    re.IGNORECASE,
)
# Of syslog or a container runtime, which get a line late. nginx writes no such fraction.
_COLLECTORS_STAMP = re.compile(r"[\d-]+T[\d:]+\.\d{4}")
_ONLY_AS_ADDRESSES = ("ua", "target")  # also usual for the user agent and the path
_MAY_BE_BALANCER = ("server", "server_ip")
_MAY_NAME_SERVER = "backend upstream backend_name upstream_name"
_LATE_FAILURE_MARKS = ("status", "status_code", "upstream_status", "error_status", "success")
_FAILURE_MARKS = "status status_code error_status error_code success ok"
_UNIT_CHOICES = "s, ms, us or ns"


@dataclass
class Roles:
    """The names of the fields that are read. An empty name means that there is none."""

    format: LogFormat
    stamp: str = ""
    stamp_is_end: bool = True
    stamp_unit: str = DATE
    duration: str = ""
    total: str = ""
    receiving: str = ""
    held: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # of each of those four kinds of field
    server: str = ""
    pool: list[str] = field(default_factory=list)
    status: list[str] = field(default_factory=list)
    failure_marks: list[str] = field(default_factory=list)  # unlike a status, they may be empty
    unseen: list[str] = field(default_factory=list)  # those of them that the first lines lack
    grpc_status: list[str] = field(default_factory=list)
    flags: str = ""
    tries: str = ""
    warnings: list[str] = field(default_factory=list)

    def labels(self) -> list[str]:
        """The fields that say where a request went, and how it ended."""
        names = [self.server, *self.pool, *self.status, *self.grpc_status, self.flags, self.tries]
        return [name for name in names + self.failure_marks if name]

    def uses(self) -> list[FieldUse]:
        unit = DATE if self.stamp_unit == DATE else f"Unix time in {self.stamp_unit}"
        uses = [FieldUse("end" if self.stamp_is_end else "start", self.stamp, unit)]
        by_role = {
            "duration": [self.duration],
            "total time": [self.total],
            "time to receive": [self.receiving],
            "time held": self.held,
            "server": [self.server],
            "pool": self.pool,
            "status": [*self.status, *self.failure_marks, *self.grpc_status, self.flags],
            "tries": [self.tries],
        }
        for role, names in by_role.items():
            if known := [name for name in names if name and name not in self.unseen]:
                uses.append(FieldUse(role, " and ".join(known), self.units.get(known[0], "")))
        return uses


class MissingFields(InputError):
    """The lines lack a field, as opposed to having one that is ambiguous."""


def check_fields(fields: Mapping[str, str]) -> None:
    for key, value in fields.items():
        if key not in FIELD_KEYS + UNIT_KEYS:
            raise InputError(f"--field has no key {key!r}; {suggest(key, FIELD_KEYS + UNIT_KEYS)}")
        if key in UNIT_KEYS and value not in UNITS:
            raise InputError(f"--field {key}={value} names no unit; use {_UNIT_CHOICES}")
    if len(fields.keys() & {"time", "start", "end"}) > 1:
        raise InputError("--field takes only one of the keys time, start and end")


def assign_roles(
    declared: LogFormat, sample: Sample, fields: Mapping[str, str], required: Collection[str]
) -> Roles:
    given = {key: _given(key, fields[key], sample) for key in FIELD_KEYS if key in fields}
    roles = Roles(declared)
    roles.server = given.get("server") or _find_server(roles, sample)
    _find_stamp(roles, sample, given)
    roles.duration = given.get("duration") or _find_duration(roles, sample)
    if "duration" not in given:
        roles.total = _first(sample.named(declared.total))
    found = {"time": roles.stamp, "server": roles.server, "duration": roles.duration or roles.total}
    if missing := [key for key, name in found.items() if not name and key in (*required, "time")]:
        raise MissingFields(_refusal(missing, declared, sample))

    roles.receiving = _first(sample.named(declared.receiving))
    roles.held = sample.named(declared.held)
    roles.pool = [given["pool"]] if "pool" in given else _find_pool(roles, sample)
    roles.grpc_status = sample.named(declared.grpc_status)
    roles.flags = _first(sample.named(declared.flags))
    roles.tries = _first(sample.named(declared.tries))
    roles.status = [given["status"]] if "status" in given else _find_status(roles, sample)
    if "status" not in given and not declared.status:
        roles.failure_marks = _find_failure_marks(roles, sample)
    if not (roles.status or roles.failure_marks or roles.grpc_status) and found["duration"]:
        roles.warnings.append(
            "No status was found, so failed requests count as fast ones; "
            "if the log has one, name it with --field status=NAME."
        )
    if declared is USUAL_NAMES and "status" not in given:  # the first failure may come late
        roles.unseen = [name for name in _LATE_FAILURE_MARKS if name not in sample.texts]
        roles.failure_marks += roles.unseen

    roles.stamp_unit = _stamp_unit(roles, sample, fields.get("time_unit"))
    for name in filter(None, [roles.receiving, *roles.held]):
        roles.units[name] = declared.unit or "s"
    for name in filter(None, [roles.duration, roles.total]):
        # Of two durations, the user means the one whose name has no unit.
        given_unit = None if roles.total and unit_in_name(name) else fields.get("duration_unit")
        roles.units[name] = given_unit or _duration_unit(name, roles, sample)
    return roles


def _first(names: list[str]) -> str:
    return names[0] if names else ""


def _given(key: str, name: str, sample: Sample) -> str:
    wanted = name.removeprefix("$")
    same = [each for each in sample.texts if each.lower() == wanted.lower()]
    if not same:
        fix = suggest(wanted, [*sample.texts][:50])
        raise MissingFields(f"--field {key}={name} names no field of the first lines; {fix}")
    return wanted if wanted in same else same[0]


def _refusal(missing: list[str], declared: LogFormat, sample: Sample) -> str:
    names = [name[:40] for name in sample.texts]
    layout = " or give nginx's layout to --log-format" if declared == INFERRED_TEXT else ""
    return (
        f"it reads as {declared.name}, but no field gives a {' or a '.join(missing)} "
        f"(the fields are {', '.join(names[:30])}{', ...' * (len(names) > 30)}); "
        f"if one does, name it with --field {missing[0]}=NAME{layout}; or else {declared.advice}"
    )


def _find_stamp(roles: Roles, sample: Sample, given: Mapping[str, str]) -> None:
    starts = sample.named(roles.format.start)
    if name := given.get("start") or given.get("end") or given.get("time"):
        is_start = name in starts or not roles.format.end
        roles.stamp, roles.stamp_is_end = name, "end" in given or not ("start" in given or is_start)
        return
    names = [*starts, *sample.named(roles.format.end), *sample.unnamed("time")]
    if len(names) > 1 and "time1" in names and sample.mostly("time1", _COLLECTORS_STAMP.match):
        names.remove("time1")
    times = {}
    for name in names:
        found = [time for time in map(_time, sample.texts[name]) if not math.isnan(time)]
        if found and len(found) >= MOSTLY * len(sample.texts[name]):
            times[name] = found
    own = sample.of_request(f"{roles.format.start} {roles.format.end}", roles.server)
    wrapper = roles.server.rpartition(".")[0]

    def faults(name: str) -> tuple[bool, ...]:
        is_offset = times[name][0] < MIN_UNIX_TIME
        is_outside = not name.startswith(f"{wrapper}.")  # as the stamp of a log collector is
        is_coarse = all(time % 1 == 0 for time in times[name])
        return is_offset, "." in name and name not in own, is_outside, is_coarse

    if times:
        roles.stamp = min(times, key=faults)
        roles.stamp_is_end = roles.stamp not in starts
        if "." in roles.stamp and roles.stamp not in own:
            roles.warnings.append(_doubt("time", roles.stamp))


def _doubt(key: str, name: str) -> str:
    return f"{name} is taken as the request's {key}; --field {key}=NAME settles that."


def _time(text: str) -> float:
    value = number(text)
    return date(text) if math.isnan(value) else value * UNITS[_unix_unit(value) or "s"]


def _unix_unit(value: float) -> str | None:
    return next((u for u, s in UNITS.items() if MIN_UNIX_TIME <= value * s < MAX_UNIX_TIME), None)


def _stamp_unit(roles: Roles, sample: Sample, given: str | None) -> str:
    texts = sample.texts[roles.stamp]
    numbers = [value for value in map(number, texts) if math.isfinite(value)]
    if len(numbers) <= len(texts) / 2:
        return DATE
    if unit := given or _unix_unit(median(numbers)) or unit_in_name(roles.stamp):
        return unit
    problem = f"{roles.stamp} holds {texts[0][:40]!r}, which is no Unix time"
    if not any("." in text for text in texts):
        raise InputError(f"{problem}; give its unit with --field time_unit=UNIT ({_UNIT_CHOICES})")
    roles.warnings.append(f"{problem}. It is taken as seconds; --field time_unit=ms changes that.")
    return "s"


def _find_server(roles: Roles, sample: Sample) -> str:
    names = [
        name
        for name in sample.named(roles.format.server)
        if sample.mostly(name, lambda text: " " not in text)
        and (
            name.lower().rpartition(".")[2] not in _ONLY_AS_ADDRESSES
            or sample.mostly(name, _is_address)
        )
    ]
    varying = [name for name in names if len({*sample.values(name)}) > 1]
    if varying:  # so one that never varies is the balancer's own address
        names = [n for n in names if n in varying or n.lower() not in _MAY_BE_BALANCER]
    addresses = [name for name in names if sample.texts[name] and sample.mostly(name, _is_address)]
    return _first(addresses or names) or _find_unnamed_server(roles, sample)


def _is_address(text: str) -> bool:
    address = text.rpartition("://")[2]
    return bool(ADDRESS.fullmatch(address) or IP_ADDRESS.fullmatch(address))


def _find_unnamed_server(roles: Roles, sample: Sample) -> str:
    """A client, the Host header and the balancer's own address can all look like a server."""
    distinct = {name: len({*sample.values(name)}) for name in sample.unnamed("address")}
    names = [n for n, count in distinct.items() if count <= max(20, len(sample.texts[n]) / 2)]
    numeric = [name for name in names if sample.mostly(name, IP_ADDRESS.fullmatch)]
    names = numeric or names  # $upstream_addr is never a host name
    names = [name for name in names if distinct[name] > 1] or names
    described = [f"{name} ({sample.values(name)[0][:60]})" for name in names]
    if len(names) > 1:
        raise InputError(
            f"the server could be {' or '.join(described)}; choose with --field server=NAME, "
            "or give nginx's layout to --log-format"
        )
    if names and (len(distinct) > 1 or not numeric):
        roles.warnings.append(
            f"The server is taken to be {described[0]}; --log-format or --field server=NAME "
            "settles that."
        )
    return _first(names)


def _find_duration(roles: Roles, sample: Sample) -> str:
    names = [
        name
        for name in sample.named(roles.format.duration)
        if sample.mostly(
            name, lambda text: math.isfinite(number(text)) or WITH_UNIT.fullmatch(text)
        )
    ]
    own = [n for n in sample.of_request(roles.format.duration, roles.server) if n in names]
    if own and (sample.texts[own[0]] or not sample.texts[names[0]]):
        return own[0]
    if names:
        roles.warnings.append(_doubt("duration", names[0]))
    decimals = sample.unnamed("decimal")
    if names or not decimals:
        return _first(names)
    # Only the upstream's timers list tries, and the longest of them covers the whole response.
    lists = [n for n in decimals if any(len(tries_of(text)) > 1 for text in sample.texts[n])]
    name = max(lists or decimals, key=lambda name: fmean(map(number, sample.values(name))))
    if len(decimals) > 1:
        roles.warnings.append(
            f"Of {len(decimals)} durations without names, {name} is used; --log-format or "
            "--field duration=NAME settles that."
        )
    return name


def _duration_unit(name: str, roles: Roles, sample: Sample) -> str:
    texts, declared = sample.values(name), roles.format
    if texts and sample.mostly(name, WITH_UNIT.fullmatch):
        return "as written"
    if unit := unit_in_name(name):
        return unit
    if name in sample.named(f"{declared.duration} {declared.total}"):
        unit = declared.unit
    numbers = [value for value in map(number, texts) if 0 < value < math.inf]
    if not numbers:
        return unit or "s"
    typical, whole = median(numbers), not any("." in text or "e" in text for text in texts)
    fix = f"--field duration_unit=UNIT ({_UNIT_CHOICES})"
    by_nginx = name in sample.named(NGINX_SECONDS) + sample.unnamed("decimal")
    # Programs that log seconds write fractions, so whole numbers were converted on the way.
    if (whole and unit in (None, "s")) or (
        not (unit or by_nginx) and typical > MAX_PLAUSIBLE_SECONDS
    ):
        raise InputError(
            f"the unit of {name}, which is typically {typical:g}, is not known; give it with {fix}"
        )
    if not (unit or by_nginx):
        roles.warnings.append(
            f"The unit of {name}, which is typically {typical:g}, is not known. It is taken as "
            f"seconds; {fix} settles that."
        )
    elif (seconds := typical * UNITS[unit or "s"]) > MAX_PLAUSIBLE_SECONDS:
        roles.warnings.append(
            f"By {name}, a typical request takes {seconds:,.0f} s; if that is wrong, give {fix}."
        )
    return unit or "s"


def _find_pool(roles: Roles, sample: Sample) -> list[str]:
    own = sample.of_request(roles.format.pool, roles.server)
    names = [
        name
        for name in sample.named(roles.format.pool)
        if name != roles.server and (name in own or sample.correspond(roles.server, name))
    ]
    names = [n for n in names if not (sample.texts[n] and sample.mostly(n, IP_ADDRESS.fullmatch))]
    for name in sample.named(_MAY_NAME_SERVER):
        if name in names and sample.correspond(name, roles.server):
            names.remove(name)
            roles.warnings.append(
                f"Each value of {name} has one server, so it is taken as that server's name. If it "
                f"names pools, give --field pool={name}."
            )
    canary = sample.named(NGINX_CANARY_POOL)
    return [n for n in names if n in canary] + [n for n in names if n not in canary][:1]


def _is_status(text: str) -> bool:
    return status_of(text) in _STATUSES


def _is_named_status(text: str) -> bool:
    """Programs invent error codes, such as 561 and 599."""
    return _is_status(text) or 400 <= (status_of(text) or 0) < 600


def _find_failure_marks(roles: Roles, sample: Sample) -> list[str]:
    """A status that only failures have, or `success: false` beside a status of 200."""
    return [
        name
        for name in sample.of_request(_FAILURE_MARKS, roles.server)
        if name not in roles.labels()
        and sample.mostly(name, _is_named_status)
        and any(map(status_of, sample.values(name)))  # 0 alone says nothing of what it means
    ]


def _find_status(roles: Roles, sample: Sample) -> list[str]:
    if declared := sample.named(roles.format.status):
        return declared
    taken = {roles.stamp, roles.duration, *roles.labels()}
    codes = {
        name: {*map(status_of, sample.values(name))}
        for name in sample.texts
        if name not in taken
        and "headers." not in name.lower()
        and sample.texts[name]
        and sample.mostly(name, _is_named_status if _STATUS_NAME.search(name) else _is_status)
    }
    numeric = [name for name in codes if sample.mostly(name, str.isdecimal)]
    named = [name for name in codes if _STATUS_NAME.search(name)]
    unnamed = [name for name in sample.unnamed("integer") if name in codes]
    # A field that never shows a success may be an `error_code`, which is 0 or empty if all is well.
    with_success = [n for n in codes if any(200 <= (code or 0) < 400 for code in codes[n])]
    never_empty = [n for n in codes if len(sample.texts[n]) == sample.size and 0 not in codes[n]]
    return (
        [name for name in with_success if _SURE_STATUS_NAME.search(name) and name in numeric]
        or [name for name in with_success if name in named and name in numeric]
        or [name for name in with_success if name in named]
        or [name for name in numeric if 200 in codes[name]][:1]
        or [name for name in with_success if name in unnamed][:1]
        or [name for name in named + unnamed if name in never_empty][:1]
    )
