// Polls the dispatcher's totals, and shows their rates. All text goes in through textContent.
const EVERY = 1000;
const WINDOW = 5; // polls that a rate is taken over
const SPAN = 120; // seconds in a chart
const GONE = Symbol("no such pool");
let polls = [];
let points = [];

const show = (id, text) => (document.getElementById(id).textContent = text);
const number = (value) => (value == null ? "–" : Number(value.toPrecision(3)).toLocaleString("en"));

function duration(seconds) {
  if (seconds == null) return "–";
  return seconds < 1 ? `${number(seconds * 1000)} ms` : `${number(seconds)} s`;
}

function add(parent, tag, text = "", attributes = {}) {
  const element = document.createElementNS(parent.namespaceURI, tag);
  element.textContent = text;
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return parent.appendChild(element);
}

function rates(before, after, seconds) {
  const requests = before ? after.requests - before.requests : -1;
  if (requests < 0 || seconds <= 0) return {};
  const latency = requests ? (after.response_seconds - before.response_seconds) / requests : null;
  return { throughput: requests / seconds, latency };
}

function drawChart(key, format, reference) {
  const svg = document.getElementById(`${key}-chart`);
  const most = Math.max(reference ?? 0, ...points.map((point) => point[key] ?? 0)) || 1;
  const step = 10 ** Math.floor(Math.log10(most));
  const top = Math.ceil(most / step) * step;
  const x = (time) => 455 - ((points.at(-1).time - time) / SPAN) * 400;
  const y = (value) => 110 - (value / top) * 100;
  const rule = (value, kind = "") =>
    add(svg, "line", "", { x1: 55, x2: 455, y1: y(value), y2: y(value), class: kind });
  svg.replaceChildren();
  for (const value of [0, top / 2, top]) {
    rule(value);
    add(svg, "text", format(value), { x: 50, y: y(value) + 4, "text-anchor": "end" });
  }
  if (reference) rule(reference, "reference");
  add(svg, "text", `${SPAN} s ago`, { x: 55, y: 126 });
  add(svg, "text", "now", { x: 455, y: 126, "text-anchor": "end" });
  const moves = points.map((point, place) => {
    if (point[key] == null) return "";
    return `${points[place - 1]?.[key] == null ? "M" : "L"}${x(point.time)},${y(point[key])}`;
  });
  add(svg, "path", "", { d: moves.join("") });
}

function drawBackends(first, last) {
  const body = document.getElementById("backends");
  const earlier = new Map(first.backends.map((backend) => [backend.name, backend]));
  const queues = last.backends.flatMap((b) => [b.estimated_queue_length, b.reported_queue_length]);
  const longest = Math.max(5, ...queues);
  body.replaceChildren();
  for (const backend of last.backends) {
    const row = add(body, "tr");
    add(row, "td", backend.name);
    const silent = last.uses_acks && !backend.feedback_up;
    add(row, "td", backend.state + (silent ? ", no acks" : ""), { class: backend.state });
    const bars = add(row, "td");
    for (const kind of ["estimated", "reported"]) {
      const jobs = backend[`${kind}_queue_length`];
      const bar = add(bars, "div", "", { class: kind });
      add(bar, "i").style.width = `${(jobs / longest) * 80}%`;
      add(bar, "span", kind === "estimated" ? jobs.toFixed(1) : jobs);
    }
    const { throughput, latency } = rates(earlier.get(backend.name), backend, last.time - first.time);
    const cells = [duration(backend.report_age), duration(backend.ack_delay), backend.in_flight];
    cells.push(number(backend.concurrency_limit));
    for (const text of [...cells, number(throughput), duration(latency)]) add(row, "td", text);
  }
}

// The rows stay from one poll to the next, so that a link keeps its focus and takes its click.
function drawPools(first, last) {
  const body = document.getElementById("pools");
  const unnamed = last.pools.length === 1 && last.pool === "default";
  for (const id of ["pool-table", "pool-name"]) document.getElementById(id).hidden = unnamed;
  show("pool", last.pool);
  const names = last.pools.map(({ name }) => name).join();
  if (body.dataset.names !== names) {
    body.dataset.names = names;
    body.replaceChildren();
    for (const { name } of last.pools) {
      add(add(add(body, "tr"), "td"), "a", name, { href: `?pool=${encodeURIComponent(name)}` });
    }
  }
  const earlier = new Map(first.pools.map((pool) => [pool.name, pool]));
  last.pools.forEach((pool, place) => {
    const row = body.rows[place];
    row.ariaCurrent = pool.name === last.pool ? "true" : null;
    while (row.cells.length > 1) row.deleteCell(1);
    const state = !pool.serving_count ? "down" : pool.serving_count < pool.backend_count ? "partial" : "up";
    add(row, "td", `${pool.serving_count} of ${pool.backend_count}`, { class: state });
    const { throughput, latency } = rates(earlier.get(pool.name), pool, last.time - first.time);
    const cells = [pool.policy, pool.in_flight, pool.held_requests, number(throughput), duration(latency)];
    for (const text of [...cells, pool.errors.toLocaleString("en")]) add(row, "td", text);
  });
}

function drawPrompts(first, last) {
  const body = document.getElementById("llm");
  const earlier = new Map((first.llm ?? []).map((backend) => [backend.name, backend]));
  const percent = (share) => (share == null ? "–" : `${Math.round(share * 100)}%`);
  document.getElementById("llm-table").hidden = !last.llm;
  body.replaceChildren();
  for (const backend of last.llm ?? []) {
    const growth = (key) => backend[key] - (earlier.get(backend.name) ?? backend)[key];
    const ratio = (part, whole) => (growth(whole) > 0 ? growth(part) / growth(whole) : null);
    const cells = [
      backend.name,
      duration(ratio("first_token_seconds", "first_tokens")),
      percent(ratio("expected_cached_tokens", "prompt_tokens")),
      percent(ratio("reported_cached_tokens", "reported_prompt_tokens")),
      number(backend.known_queued_tokens),
      `${number(backend.picture_tokens)} of ${number(backend.picture_capacity_tokens)}`,
      backend.routed_by_load.toLocaleString("en"),
    ];
    const row = add(body, "tr");
    for (const text of cells) add(row, "td", text);
  }
}

function drawPeers(peers) {
  const body = document.getElementById("peers");
  document.getElementById("peer-table").hidden = !peers.length;
  body.replaceChildren();
  for (const peer of peers) {
    const row = add(body, "tr");
    const state = peer.up ? "up" : "down";
    add(row, "td", peer.name);
    add(row, "td", state, { class: state });
    const counts = [peer.peer_jobs, peer.unmatched_jobs, peer.bad_messages].map(number);
    for (const text of [duration(peer.report_age), duration(peer.peer_delay), ...counts]) add(row, "td", text);
  }
}

function drawQueue(first, last) {
  const requests = last.requests - first.requests;
  const wait = requests > 0 ? (last.held_seconds - first.held_seconds) / requests : null;
  const totals = `${last.shed_requests.toLocaleString("en")} shed and ${last.withdrawn_requests.toLocaleString("en")} left by their clients in all`;
  document.getElementById("queue").hidden = !last.has_queue;
  show("queue", `Queue${last.overloaded ? ", overloaded" : ""}: ${last.held_requests} held · mean wait ${duration(wait)} · ${totals}`);
  const body = document.getElementById("routes");
  document.getElementById("route-table").hidden = !last.routes.length;
  body.replaceChildren();
  for (const route of last.routes.toSorted((a, b) => b.route_work_seconds - a.route_work_seconds)) {
    const row = add(body, "tr");
    for (const text of [route.name, duration(route.route_work_seconds), route.requests.toLocaleString("en")]) add(row, "td", text);
  }
}

function draw(last) {
  const restarted = polls.length && (last.requests < polls.at(-1).requests || last.pool !== polls.at(-1).pool);
  polls = [...(restarted ? [] : polls.slice(-WINDOW)), last];
  const first = polls[0];
  const now = rates(first, last, last.time - first.time);
  const recent = points.filter(({ time }) => time < last.time && time > last.time - SPAN);
  points = [...recent, { time: last.time, ...now }];

  const serving = last.backends.filter(({ state }) => state === "up" || state === "warming");
  const theory = last.theory;
  show("policy", last.policy);
  show("serving", `${serving.length} of ${last.backends.length} backends serving`);
  show("throughput", number(now.throughput));
  show("errors", `· ${last.errors.toLocaleString("en")} errors in all`);
  show("latency", duration(now.latency));
  const atLeast = theory?.kind === "bound" ? "≥ " : "";
  show("theory", theory ? `· theory, dashed: ${atLeast}${duration(theory.mean_response)}` : "");
  drawChart("throughput", number);
  drawChart("latency", duration, theory?.mean_response);
  drawPools(first, last);
  drawBackends(first, last);
  drawPrompts(first, last);
  drawPeers(last.peers);
  drawQueue(first, last);
}

async function poll() {
  const status = await fetch(`status${location.search}`, { signal: AbortSignal.timeout(5 * EVERY) })
    .then((response) => (response.status === 404 ? GONE : response.json()))
    .catch(() => null);
  setTimeout(poll, EVERY);
  document.getElementById("offline").hidden = status !== null;
  document.getElementById("gone").hidden = status !== GONE;
  if (status && status !== GONE) draw(status);
}

poll();
