"""Reads an access log in any known format."""

import contextlib
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from lagwise_balancer.common.errors import InputError
from lagwise_balancer.common.textfile import name_of, read_lines
from lagwise_loadgen.logs.access_log import AccessLog, Failures
from lagwise_loadgen.logs.columns import Columns, Converter
from lagwise_loadgen.logs.detection import candidates, detect
from lagwise_loadgen.logs.formats import INFERRED_TEXT, USUAL_NAMES
from lagwise_loadgen.logs.json_lines import unwrap
from lagwise_loadgen.logs.layout import layouts_in
from lagwise_loadgen.logs.outcomes import KEPT, REASONS, UNREADABLE
from lagwise_loadgen.logs.reading import Reading
from lagwise_loadgen.logs.roles import MissingFields, Roles, check_fields
from lagwise_loadgen.logs.syntax import Syntax
from lagwise_loadgen.logs.values import tries_of

SERVER_AND_DURATION = ("server", "duration")
MAX_FORMATS = 4  # in one file
MAX_LINE_LENGTH = 250_000  # longer lines count as unreadable
_BATCH_LINES, _BATCH_CHARACTERS = 1000, 1_000_000
_MIN_LINES_OF_NEW_FORMAT = 20  # a last line that was cut short is no new format
_MAX_MINORITIES_TRIED = 10  # detection is slow
_PROBE_LINES, _PROBE_LINE_LENGTH = 5, 10_000
_UNREADABLE_SHARE_TO_WARN = 0.05
_COMMON_LOG = re.compile(r'[^"]{0,512} \[\d\d/\w{3}/\d{4}:[\d:]{8} [-+]\d{4}\] "')


def format_of(head: Sequence[str]) -> str | None:
    """The format of the access log that starts with these lines, even if it would be refused.

    JSON and text of no known program count only if they have a time, a server and a duration, or
    start like the common log format.
    """
    lines = _cleaned(head)
    for candidate in candidates(lines):
        if candidate.format not in (USUAL_NAMES, INFERRED_TEXT):
            return candidate.format.name
        try:
            candidate.roles({}, SERVER_AND_DURATION)
        except MissingFields:
            if not any(_COMMON_LOG.match(lines[index]) for index in candidate.records):
                continue
        except InputError:
            pass  # a log, though an ambiguous one
        return candidate.format.name
    return None


def ambiguity_in(head: Sequence[str]) -> str | None:
    """Why the fields of the log that starts with these lines would be refused, if they would."""
    try:
        detect(_cleaned(head), None, {}, ())
    except InputError as error:
        return None if isinstance(error, MissingFields) else str(error)
    return None


def read_log(
    path: Path,
    log_format: str | None = None,
    fields: Mapping[str, str] = {},
    on_progress: Callable[[int], None] | None = None,
    required: Collection[str] = SERVER_AND_DURATION,
) -> AccessLog:
    return read_log_lines(
        read_lines(path), name_of(path), log_format, fields, on_progress, required
    )


def read_log_lines(
    lines: Iterable[str],
    source: str,
    log_format: str | None = None,
    fields: Mapping[str, str] = {},
    on_progress: Callable[[int], None] | None = None,
    required: Collection[str] = SERVER_AND_DURATION,
) -> AccessLog:
    """`on_progress` is called now and then with the number of lines read so far."""
    check_fields(fields)
    if log_format is not None:
        layouts_in(log_format)  # refuses a bad one before the file is read
    reader, rest, count = _LogReader(log_format, fields, required), iter(lines), 0
    while batch := _take(rest, _BATCH_LINES):
        with _errors_naming(source):
            reader.add(_cleaned(batch))
        count += len(batch)
        if on_progress:
            on_progress(count)
    with _errors_naming(source):
        return reader.finish(source)


class _LogReader:
    def __init__(
        self, log_format: str | None, fields: Mapping[str, str], required: Collection[str]
    ) -> None:
        self._options = log_format, fields, required
        self._columns = Columns()
        self._converters: list[Converter] = []
        self._refusal: InputError | None = None
        self._unreadable_example = ""
        self._minorities_tried = 0

    def add(self, lines: list[str]) -> None:
        missed = lines
        for converter in self._converters:
            missed = converter.add(missed)
        # A log's format can change, as when its owner adds the fields that we asked for, and two
        # sites can write to one file in different formats.
        while found := self._detect(missed, is_minority=len(missed) <= len(lines) / 2):
            rest = found.add(missed)
            if len(rest) == len(missed):
                break
            self._converters.append(found)
            missed = rest
        self._columns.fates[UNREADABLE] += len(missed)
        if missed and not self._unreadable_example:
            self._unreadable_example = missed[len(missed) // 2][:200]

    def _detect(self, lines: list[str], is_minority: bool) -> Converter | None:
        log_format, fields, required = self._options
        if not lines or (is_minority and self._minorities_tried == _MAX_MINORITIES_TRIED):
            return None
        if self._converters:
            if len(self._converters) == MAX_FORMATS or len(lines) < _MIN_LINES_OF_NEW_FORMAT:
                return None
            required = SERVER_AND_DURATION  # or any message with a time would be a request
        try:
            if self._columns.fates.total():  # detection is slow, so try a few lines first
                _probe(lines, log_format, fields, required)
            self._minorities_tried += is_minority
            syntax, roles = detect(lines, log_format, fields, required)
            if not is_minority or self._has_known_servers(lines, syntax, roles):
                return Converter(syntax, roles, self._columns)
        except MissingFields as error:
            self._refusal = self._refusal or error
        except InputError:
            if not self._converters:
                raise  # more lines would not make it less ambiguous
        return None

    def _has_known_servers(self, lines: list[str], syntax: Syntax, roles: Roles) -> bool:
        """Or else these may be lines without a server, in which another address looks like one."""
        records = filter(None, map(syntax.record, lines))
        names = [tries_of(record.get(roles.server))[-1] for record in records]
        return 2 * sum(name in self._columns.servers for name in names) > len(names)

    def finish(self, source: str) -> AccessLog:
        columns, converters = self._columns, self._converters
        if self._refusal and not converters:
            raise self._refusal
        reading = self._reading(source)
        if not reading.lines:
            raise InputError("it is empty")
        if not reading.kept:
            advice = (converters[0].roles.format if converters else USUAL_NAMES).advice
            raise InputError(
                f"no line gives a request that succeeded ({reading.reasons()}); "
                f"check any --field or --log-format, or {advice}"
            )
        start, seconds, held, server, pool = columns.requests.arrays()
        coarsest = max(converters, key=lambda each: each.stamp_resolution)
        return AccessLog(
            start,
            seconds,
            held,
            server,
            pool,
            servers=tuple(columns.servers),
            pools=tuple(columns.pools),
            failures=Failures(*columns.failures.arrays()),
            stamp_resolution=coarsest.stamp_resolution,
            duration_resolution=max(each.duration_resolution for each in converters),
            stamp_is_end=coarsest.roles.stamp_is_end,
            finer_stamps=coarsest.roles.format.finer_stamps,
            reading=reading,
            has_durations=all(each.roles.units for each in converters),
        )

    def _reading(self, source: str) -> Reading:
        fates, roles = self._columns.fates, [each.roles for each in self._converters]
        warnings = [*dict.fromkeys(warning for each in roles for warning in each.warnings)]
        if fates[UNREADABLE] > max(10, _UNREADABLE_SHARE_TO_WARN * fates.total()):
            warnings.append(
                f"{fates[UNREADABLE] / fates.total():.0%} of the lines could not be read, such as "
                f"{self._unreadable_example!r}. If they are requests, the traffic is understated."
            )
        return Reading(
            source,
            ", then ".join(each.format.name for each in roles),
            [*dict.fromkeys(use for each in roles for use in each.uses())],
            fates.total(),
            fates[KEPT],
            {reason: fates[fate] for fate, reason in REASONS.items() if fates[fate]},
            warnings,
        )


def _probe(
    lines: list[str], log_format: str | None, fields: Mapping[str, str], required: Collection[str]
) -> None:
    """Raises only MissingFields, since so few lines may be ambiguous where more are not."""
    last = [line[:_PROBE_LINE_LENGTH] for line in lines[-_PROBE_LINES:]]
    try:
        detect(last, log_format, fields, required)
    except InputError as error:
        if isinstance(error, MissingFields):
            raise


def _take(lines: Iterator[str], count: int) -> list[str]:
    """Fewer if they are long, to bound the memory."""
    taken, room = [], _BATCH_CHARACTERS
    for line in lines:
        taken.append(line)
        room -= len(line)
        if room < 0 or len(taken) == count:
            break
    return taken


def _cleaned(lines: Iterable[str]) -> list[str]:
    short = (line if len(line) <= MAX_LINE_LENGTH else "(a very long line)" for line in lines)
    stripped = filter(None, map(str.strip, short))
    return [unwrap(line) if line.startswith('{"log":') else line for line in stripped]


@contextlib.contextmanager
def _errors_naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
