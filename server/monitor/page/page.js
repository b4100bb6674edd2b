// Draws state.json twice a second. Text only ever enters the page as text nodes.
"use strict";

const POLL_MS = 500;
const PATIENCE_MS = 3000;
const CHART_SECONDS = 120;
const SHORTEST_CHART_SECONDS = 30;

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

// Leaves alone what has not changed, so that it can be selected and copied.
function fill(parent, children) {
  children.forEach((child, place) => {
    const old = parent.children[place];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (child.tagName === "TR" && old.tagName === "TR") fill(old, [...child.children]);
    else old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

function scaled(value, step, units) {
  if (value === null || value === undefined) return "–";
  let unit = 0;
  for (; Number(value.toPrecision(3)) >= 1000 && unit < units.length - 1; ++unit) value /= step;
  return `${Number(value.toPrecision(3))}${units[unit]}`;
}

const asCount = (count) => scaled(count, 1000, ["", "k", "M", "G"]);
const asBytes = (bytes) => scaled(bytes, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const asTime = (seconds) => scaled(seconds && seconds * 1e6, 1000, [" µs", " ms", " s"]);

function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 4, 6, 8, 10].find((step) => step * power >= value);
}

function drawChart(svg, state, fields, format, leastTop) {
  const [left, right, top, bottom] = [50, svg.clientWidth - 4, 10, svg.clientHeight - 18];
  const samples = state.samples.filter((sample) => sample.age_s <= CHART_SECONDS);
  const span = Math.max(1, Math.ceil((samples[0]?.age_s ?? 0) / SHORTEST_CHART_SECONDS)) *
      SHORTEST_CHART_SECONDS;
  const most = roundUp(Math.max(leastTop, ...samples.flatMap((s) => fields.map((f) => s[f] ?? 0))));
  const x = (age) => right - (age / span) * (right - left);
  const y = (value) => bottom - (value / most) * (bottom - top);

  const parts = [0, most / 2, most].flatMap((value) => [
    shape("line", {x1: left, x2: right, y1: y(value), y2: y(value)}),
    shape("text", {x: left - 6, y: y(value) + 4, "text-anchor": "end"}, value ? format(value) : "0"),
  ]);
  parts.push(shape("text", {x: left, y: bottom + 14}, `${span} s ago`),
             shape("text", {x: right, y: bottom + 14, "text-anchor": "end"}, "now"));
  for (const event of state.events) {
    if (event.kind === "change" || event.age_s > span) continue;
    const at = x(event.age_s);
    parts.push(shape("line", {class: event.kind, x1: at, x2: at, y1: top, y2: bottom},
                     shape("title", {}, event.text)));
  }
  fields.forEach((field, series) => {
    const steps = samples.map((sample, i) => {
      if (sample[field] === null) return "";
      const point = `${x(sample.age_s).toFixed(1)} ${y(sample[field]).toFixed(1)}`;
      return i > 0 && samples[i - 1][field] !== null ? `L${point}` : `M${point}h0`;
    });
    parts.push(shape("path", {class: ["first", "second"][series], d: steps.join("")}));
  });
  svg.replaceChildren(...parts);
}

function showHealth(word, tone, problem) {
  if (byId("health").textContent !== word) byId("health").textContent = word;
  byId("health").className = `badge ${tone}`;
  byId("problem").textContent = problem;
  document.title = `Tactus: ${word}`;
}

function showHeader(state) {
  if (!state.leader) showHealth("standby", "warning", state.problem);
  else if (state.healthy) showHealth("healthy", "good", "");
  else if (state.serving) showHealth("degraded", "warning", state.problem);
  else showHealth("not serving", "bad", state.problem);
  byId("leader").hidden = state.leader || !state.leader_page;
  byId("leader").href = state.leader_page;
  const copies = `${state.replicas} ${state.replicas === 1 ? "copy" : "copies"}`;
  const facts = [state.protocol, state.fabric, copies, `view ${state.view}`,
                 `epoch ${state.committed_epoch}`];
  byId("facts").textContent = state.leader ? facts.filter(Boolean).join(" · ") : "";
}

function showLoad(state) {
  const last = state.samples.at(-1) ?? {};
  byId("commits").textContent = asCount(last.commits_per_s);
  byId("conflicts").textContent = asCount(last.conflicts_per_s);
  byId("p50").textContent = asTime(last.p50_s);
  byId("p99").textContent = asTime(last.p99_s);
  drawChart(byId("throughput"), state, ["commits_per_s", "conflicts_per_s"], asCount, 10);
  drawChart(byId("latency"), state, ["p50_s", "p99_s"], asTime, 0.001);
}

function nodeRow(node) {
  const tone = {up: "good", down: "bad"}[node.state] ?? "warning";
  const percent = Math.round(100 * node.memory_bytes / (node.memory_limit_bytes || 1));
  const memory = `${asBytes(node.memory_bytes)} (${percent}%)`;
  const figures = [asCount(node.commits_per_s), memory, asBytes(node.log_bytes),
                   asTime(node.clock_error_s)];
  const state = element("td", tone, node.state);
  state.title = node.progress;
  return element("tr", "", element("td", "", node.id), state, element("td", "", node.address),
                 ...figures.map((text) => element("td", "number", tone === "bad" ? "–" : text)));
}

// The uses are whatever the nodes report, the largest first.
function memoryRows(nodes) {
  const total = (use) => nodes.reduce((sum, node) => sum + (node.memory_by_use[use] ?? 0), 0);
  const uses = [...new Set(nodes.flatMap((node) => Object.keys(node.memory_by_use)))]
      .sort((one, other) => total(other) - total(one));
  const row = (name, bytesOf) => element(
      "tr", "", element("td", "", name), ...nodes.map((node) => element(
          "td", "number", node.state === "down" ? "–" : asBytes(bytesOf(node) ?? 0))));
  return [
    element("tr", "", element("th", "", "Use"),
            ...nodes.map((node) => element("th", "number", `Node ${node.id}`))),
    ...uses.map((use) => row(use.replaceAll("_", " "), (node) => node.memory_by_use[use])),
    row("resident in all", (node) => node.resident_bytes),
  ];
}

function copyCell(partition, node) {
  const cell = (role, letter) => element("td", "", element("i", `copy ${role}`, letter));
  if (partition.primary === node.id) return cell("primary", "P");
  if (partition.backups.includes(node.id)) return cell("backup", "B");
  return partition.rebuilding.includes(node.id) ? cell("rebuilding", "R") : element("td", "");
}

function partitionRows({partitions, nodes}) {
  const numbers = partitions.map((each, number) => element("th", each.primary ? "" : "bad", number));
  return [
    element("tr", "", element("th", ""), ...numbers),
    ...nodes.map((node) => element(
        "tr", "", element("th", node.state === "down" ? "bad" : "", `Node ${node.id}`),
        ...partitions.map((partition) => copyCell(partition, node)))),
  ];
}

function keyRow(key) {
  const note = key.cut ? "…" : key.key === "" ? "(the empty key)" : "";
  return element("tr", "", element("td", "bytes", key.table),
                 element("td", "bytes", key.key, element("span", "quiet", note)),
                 element("td", "number", asCount(key.conflicts)));
}

function procedureRow(each) {
  const figures = [asCount(each.calls_per_s), asCount(each.errors_per_s),
                   asCount(each.conflicts_per_s), `${(100 * each.cpu).toFixed(1)}%`,
                   asTime(each.mean_s), asCount(each.calls)];
  return element("tr", "", element("td", "bytes", each.name),
                 ...figures.map((text) => element("td", "number", text)));
}

let eventsShown = "";

// Only when there is news: a time that is worked out anew could flicker by a second.
function showEvents(events) {
  const texts = JSON.stringify(events.map((event) => event.text));
  if (texts === eventsShown) return;
  eventsShown = texts;
  fill(byId("events"), [...events].reverse().map((event) => {
    const at = new Date(Date.now() - event.age_s * 1000);
    const today = at.toDateString() === new Date().toDateString();
    const time = element("time", "", today ? at.toLocaleTimeString() : at.toLocaleString());
    return element("li", event.kind, time, " ", event.text);
  }));
}

function show(state) {
  showHeader(state);
  showLoad(state);
  fill(byId("nodes"), state.nodes.map(nodeRow));
  fill(byId("memory"), memoryRows(state.nodes));
  fill(byId("warnings"), state.warnings.map((message) => element("li", "warning", message)));
  byId("warnings").hidden = state.warnings.length === 0;
  fill(byId("partitions"), partitionRows(state));
  fill(byId("procedures"), state.procedures.map(procedureRow));
  fill(byId("contended"), state.contended.map(keyRow));
  byId("no-contention").hidden = state.contended.length > 0;
  showEvents(state.events);
}

async function fetchState() {
  try {
    const response = await fetch("state.json", {signal: AbortSignal.timeout(PATIENCE_MS)});
    if (response.ok) return await response.json();
    showHealth("refused", "bad", await response.text());
  } catch {
    showHealth("unreachable", "bad", "the coordinator does not answer; this is its last report");
  }
  eventsShown = "";
  return null;
}

async function poll() {
  const state = await fetchState();
  setTimeout(poll, POLL_MS);
  document.querySelector("main").classList.toggle("stale", !state);
  if (state) show(state);
}

poll();
