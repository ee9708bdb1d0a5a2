// Names and keys are users' text: they reach the page only as text nodes.

const seconds = 60;
const expiryNotice = 30 * 24 * 3600;
const colours = ["#1f77d0", "#e07b00", "#2e9e5b", "#a050d0", "#d04060", "#109aa8", "#8a7a30", "#707890"];
const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const e = document.createElement(tag);
  e.className = className;
  e.append(...children);
  return e;
}

function shape(tag, attributes, ...children) {
  const e = document.createElementNS(byId("hits").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) e.setAttribute(name, value);
  e.append(...children);
  return e;
}

const count = (n) => (n === undefined ? "" : Math.round(n).toLocaleString("en"));
const percent = (n) => (n === undefined ? "" : `${n.toFixed(1)}%`);

function bytes(n) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(n, 1)) / 10));
  return `${Number((n / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

// rates compares two surveys. It leaves out a node that was down or has restarted.
function rates(before, now) {
  const elapsed = now.seconds - before.seconds;
  const sample = { at: now.seconds, reads: 0, aborts: 0, commits: Math.max(0, now.version - before.version) / elapsed, nodes: new Map() };
  for (const node of now.nodes) {
    const then = before.nodes.find((n) => n.name === node.name) ?? { reads: 0, hits: 0, aborts: 0 };
    if (node.state === "down" || then.state === "down" || node.reads < then.reads || node.aborts < then.aborts) continue;
    const reads = node.reads - then.reads;
    sample.reads += reads / elapsed;
    sample.aborts += (node.aborts - then.aborts) / elapsed;
    sample.nodes.set(node.name, { reads: reads / elapsed, hitRate: reads > 0 ? (100 * (node.hits - then.hits)) / reads : undefined });
  }
  return sample;
}

// chart draws each series, a name and a function of a sample, with gaps where it is undefined.
function chart(svg, samples, series, top) {
  const [left, right, high, low] = [58, 550, 8, 168];
  if (top === undefined) {
    const peak = Math.max(4, ...series.flatMap(([, of]) => samples.map(of)));
    const power = 10 ** Math.floor(Math.log10(peak / 4));
    top = 4 * power * [1, 2, 3, 5, 10].find((step) => 4 * power * step >= peak);
  }
  const x = (at) => right - ((right - left) * (samples.at(-1).at - at)) / seconds;
  const y = (value) => low - ((low - high) * value) / top;
  svg.replaceChildren(shape("text", { x: left, y: 186 }, `${seconds} s ago`), shape("text", { x: right, y: 186, "text-anchor": "end" }, "now"));
  for (const value of [0, 1, 2, 3, 4].map((i) => (top * i) / 4)) {
    svg.append(shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }), shape("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, count(value)));
  }
  svg.nextElementSibling.replaceChildren(...series.map(([name, of], i) => {
    const colour = colours[i % colours.length];
    const d = samples.map((sample, j) => {
      if (of(sample) === undefined) return "";
      const point = `${x(sample.at)} ${y(of(sample))}`;
      return j > 0 && of(samples[j - 1]) !== undefined ? `L${point}` : `M${point}L${point}`;
    });
    svg.append(shape("path", { d: d.join(""), stroke: colour }));
    const item = element("li", "", name);
    item.style.setProperty("--colour", colour);
    return item;
  }));
}

function nodeRow(status, node, rate) {
  const up = node.state !== "down", vnode = up && node.role !== "core";
  const numbers = [
    up ? count(status.version - node.version) : "",
    node.role !== "vnode" ? "" : node.whole < node.partitions ? `${node.whole} of ${node.partitions}` : count(node.partitions),
    vnode ? count(node.owned_keys) : "",
    vnode ? count(node.cached_keys) : "",
    vnode ? `${bytes(node.memory_bytes)} of ${bytes(node.max_memory_bytes)}` : up ? `${bytes(node.disk_bytes)} on disk${node.room ? `, ${bytes(node.free_disk_bytes)} free` : ""}` : "",
    count(rate?.reads),
    vnode ? percent(rate?.hitRate) : "",
  ];
  return element("tr", "",
    ...[node.name, node.name === status.leader ? "core, leader" : node.role, node.addr].map((text) => element("td", "", text)),
    element("td", node.state, node.state),
    ...numbers.map((text) => element("td", "n", text)));
}

// troubles returns a sentence for each thing that needs an operator.
function troubles(status) {
  const cramped = status.nodes.filter((n) => n.room && n.room !== "enough").map((n) => n.name);
  const ending = status.nodes.filter((n) => n.certificate_ends - status.seconds <= expiryNotice).map((n) => n.name);
  return [
    !status.leader && "There is no leader, so nothing commits.",
    status.disk_full && "The disks are full, so writes that add data are refused.",
    cramped.length > 0 && `Disk space is running out on ${cramped.join(", ")}.`,
    ending.length > 0 && `Renew the certificate of ${ending.join(", ")}.`,
    status.upgrade_unfinished && `An upgrade is not finished: the cluster has format ${status.format}.`,
  ].filter(Boolean);
}

function show(status, samples) {
  const last = samples.at(-1);
  byId("identity").textContent = `cluster ${status.cluster}, as seen from ${status.node}`;
  byId("trouble").textContent = troubles(status).join(" ");
  byId("totals").replaceChildren(...Object.entries({
    "Reads per second": count(last?.reads) || "…",
    "Commits per second": count(last?.commits) || "…",
    "Aborts per second": count(last?.aborts) || "…",
    "Nodes up": `${status.nodes.filter((n) => n.state !== "down").length} of ${status.nodes.length}`,
    "Partitions in memory": `${status.nodes.reduce((sum, n) => sum + n.whole, 0)} of ${status.partitions}`,
    "Version": count(status.version),
  }).map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))));
  chart(byId("throughput"), samples, ["reads", "commits", "aborts"].map((name) => [name, (sample) => sample[name]]));
  // Caches come last, so that a new one changes no other line's colour.
  const vnodes = ["vnode", "cache"].flatMap((role) => status.nodes.filter((n) => n.role === role));
  chart(byId("hits"), samples, vnodes.map((n) => [n.name, (sample) => sample.nodes.get(n.name)?.hitRate]), 100);
  byId("nodes").replaceChildren(...status.nodes.map((node) => nodeRow(status, node, last?.nodes.get(node.name))));
  const conflicts = status.conflicts.map((c) => element("tr", "", element("td", "key", c.key), element("td", "n", count(c.count))));
  byId("conflicts").replaceChildren(...(conflicts.length > 0 ? conflicts : [element("tr", "", element("td", "", "None"))]));
}

async function follow() {
  // The page's own address may hold a password, which fetch would refuse.
  const url = location.origin + location.pathname.replace(/[^/]*$/, "status.json");
  for (let previous, samples = []; ; await new Promise((wake) => setTimeout(wake, 1000))) {
    try {
      const reply = await fetch(url, { signal: AbortSignal.timeout(5000) });
      if (!reply.ok) throw new Error(await reply.text());
      const status = await reply.json();
      if (previous?.cluster !== status.cluster || status.seconds < previous.seconds) samples = [];
      else if (status.seconds > previous.seconds) samples = [...samples.filter((s) => s.at >= status.seconds - seconds), rates(previous, status)];
      previous = status;
      show(status, samples);
    } catch (error) {
      byId("trouble").textContent = `The node does not answer, so these figures are old: ${error.message}`;
    }
  }
}

follow();
