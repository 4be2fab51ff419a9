"""What each program logs: one declaration for each format."""

from dataclasses import dataclass, replace

NGINX_FORMAT = "$msec $upstream_addr $upstream_response_time $status"
# These names of nginx keep their meaning in a log of any format.
NGINX_TIME = "msec"  # a Unix time in seconds, though it looks like a unit
NGINX_SECONDS = "upstream_response_time upstream_time urt request_time rt"
NGINX_CANARY_POOL = "proxy_alternative_upstream_name"  # empty unless a canary got the request


@dataclass(frozen=True)
class LogFormat:
    """Each role lists the names of its field, best first, with spaces between them.

    Names are compared without case or punctuation, so `upstream_addr` also finds `upstreamAddr`
    and `nginx.upstream.addr`.
    """

    name: str
    layouts: tuple[str, ...] = ()  # of text lines, written like nginx's log_format
    exact: bool = False  # nothing may come before or after the layout
    keys: str = ""  # that identify JSON lines
    optional_keys: str = ""  # that the first lines may lack

    start: str = ""  # when the request reached the balancer
    end: str = ""
    duration: str = ""  # at the server; it may list one for each try
    total: str = ""  # from the start to the end
    receiving: str = ""  # the part of the total in which the client sent the request
    held: str = ""  # the parts between that and the server, which are added up
    unit: str | None = "s"  # of all these durations, or None if it is not known

    server: str = ""
    pool: str = ""  # the first that a line fills in
    pool_pattern: str = ""  # its group is the part of the field that names the pool
    status: str = ""  # any of them can mark a failure
    grpc_status: str = "grpc_status"
    flags: str = ""
    good_flags: str = ""  # a pattern; any other flags mark a failure
    tries: str = ""  # their number, where the duration covers them all

    advice: str = f"log '{NGINX_FORMAT}' in nginx, or `option httplog` in HAProxy"
    finer_stamps: str = f"log the time in milliseconds, as nginx does with '{NGINX_FORMAT}'"


NGINX = LogFormat(
    "nginx",
    end=f"{NGINX_TIME} time_iso8601 time_local",
    duration="upstream_response_time request_time",
    server="upstream_addr",
    pool=f"{NGINX_CANARY_POOL} proxy_upstream_name proxy_host",
    status="status upstream_status",
    grpc_status="upstream_trailer_grpc_status upstream_http_grpc_status",
    advice=f"in nginx, log '{NGINX_FORMAT}'",
    finer_stamps=f"log $msec, as in '{NGINX_FORMAT}'",
)

# For JSON and name=value lines of no known program. A plain time is the end, as in nginx.
USUAL_NAMES = LogFormat(
    "JSON lines",
    start="start_time start_timestamp started_at start request_start request_creation_time",
    end=f"{NGINX.end} end_time end time timestamp ts datetime date",
    duration="upstream_response_time upstream_time urt upstream_duration upstream_latency "
    "backend_time backend_duration backend_latency backend_processing_time target_processing_time "
    "request_time rt duration request_duration response_time latency elapsed time_taken took",
    unit=None,
    server="upstream_addr upstream_address upstream_host upstream_hostport upstream_server "
    "upstream_ip upstream_url upstream backend_addr backend_address backend_host backend_server "
    "backend_ip backend_url server_ip server backend ua target",
    pool=f"{NGINX.pool} pool upstream_name upstream_cluster backend_name target_group "
    "service_name service backend upstream",
    grpc_status=f"grpc_status grpc_code grpc_status_code {NGINX.grpc_status}",
)
INFERRED_TEXT = replace(USUAL_NAMES, name="text of an inferred layout")

_COMBINED = (
    '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
    '"$http_referer" "$http_user_agent"'
)
_INGRESS_TRIES = "$upstream_addr $upstream_response_length $upstream_response_time $upstream_status"
_INGRESS_START = f"{_COMBINED} $request_length $request_time [$proxy_upstream_name]"
_INGRESS = f"{_INGRESS_START} [$proxy_alternative_upstream_name] {_INGRESS_TRIES}"
_ELB = (
    "$time $elb $client $target $request_processing_time $target_processing_time "
    "$response_processing_time $elb_status_code $target_status_code $received_bytes $sent_bytes "
    '"$request"'
)
_ALB = f'$type {_ELB} "$user_agent" $ssl_cipher $ssl_protocol $target_group_arn "$trace_id"'
_ENVOY_START = '[$start_time] "$request" $response_code $response_flags'
_ENVOY_END = (
    '$bytes_received $bytes_sent $duration $upstream_service_time "$x_forwarded_for" '
    '"$user_agent" "$request_id" "$authority" "$upstream_host"'
)
_HAPROXY = "[$request_date] $frontend $backend/$server $TR/$Tw/$Tc/$Tresponse/$Ta $status $bytes"

_ENVOY = LogFormat(
    "Envoy",
    layouts=(f"{_ENVOY_START} {_ENVOY_END}",),
    keys="upstream_host response_flags",
    start="start_time timestamp time",
    duration="duration",
    unit="ms",
    server="upstream_host",
    pool="upstream_cluster",
    status="response_code",
    flags="response_flags",
    good_flags="DI",  # an injected delay
    advice="in Envoy, log %START_TIME%, %DURATION% and %UPSTREAM_HOST%",
    finer_stamps="log %START_TIME% in its default form",
)
_CLASSIC_ELB = LogFormat(
    "AWS Classic Load Balancer",
    layouts=(_ELB,),
    start="time",
    duration="target_processing_time",
    held="request_processing_time",
    server="target",
    status="elb_status_code target_status_code",
)

# Of two formats that fit the same lines, the earlier wins.
FORMATS = (
    replace(NGINX, name="nginx (timed)", layouts=(NGINX_FORMAT,), exact=True),
    replace(
        NGINX,
        name="ingress-nginx",
        layouts=(
            f"{_INGRESS} $req_id $msec",
            f"$msec {_INGRESS}",
            _INGRESS,
            f"{_INGRESS_START} {_INGRESS_TRIES}",
        ),
        finer_stamps="add $msec to the end of ingress-nginx's log-format-upstream",
    ),
    LogFormat(
        "HAProxy",
        layouts=(
            f"{_HAPROXY} $request_cookie $response_cookie $termination_state",
            _HAPROXY,
        ),
        start="request_date",
        total="Ta",
        receiving="TR",
        held="Tw Tc",
        unit="ms",
        server="server",
        pool="backend",
        status="status",
        flags="termination_state",
        good_flags="--.*",
    ),
    replace(
        _ENVOY,
        name="Istio",
        layouts=(
            f"{_ENVOY_START} $response_code_details $connection_termination_details "
            f'"$upstream_transport_failure_reason" {_ENVOY_END} $upstream_cluster',
        ),
        keys="",
    ),
    _ENVOY,
    LogFormat(
        "Traefik (common log format)",
        layouts=(f'{_COMBINED} $count "$router" "$server_url" ${{duration}}ms',),
        start="time_local",
        duration="duration",
        unit="ms",
        server="server_url",
        pool="router",
        status="status",
        finer_stamps="set Traefik's accessLog.format to json",
    ),
    LogFormat(
        "Traefik",
        keys="RequestMethod DownstreamStatus",
        start="StartUTC StartLocal",
        duration="OriginDuration",
        total="Duration",
        unit="ns",
        server="ServiceAddr ServiceURL.Host ServiceURL",
        pool="ServiceName",
        status="DownstreamStatus",
        advice="keep Traefik's fields StartUTC, OriginDuration and ServiceAddr",
    ),
    LogFormat(
        "Caddy",
        keys="ts logger request.method",
        end="ts",
        duration="upstream_duration",
        total="duration",
        server=USUAL_NAMES.server,
        pool="pool",
        status="status",
        advice="in the Caddyfile, add `log_append upstream {rp.upstream.hostport}`",
        finer_stamps="leave Caddy's time_format at its default",
    ),
    replace(
        _CLASSIC_ELB,
        name="AWS Application Load Balancer",
        layouts=(f'{_ALB} "$domain" "$certificate" $priority $request_creation_time', _ALB),
        start="request_creation_time",
        end="time",
        pool="target_group_arn",
        pool_pattern=":targetgroup/([^/]+)",
    ),
    _CLASSIC_ELB,
    LogFormat(
        "Lagwise",
        keys="time seconds backend tries",
        optional_keys="pool held grpc_status",
        start="time",
        total="seconds",
        held="held",
        server="backend",
        pool="pool",
        status="status",
        tries="tries",
    ),
)
