// The list of trails: filters, sorting, pages and keys. Only one page of rows is ever in the document.
"use strict";

const PAGE_SIZE = 50;
const COLUMNS = [
  { title: "Event", name: "event", value: (t) => (t.rejected_by ? null : t.event) },
  { title: "File", name: "source", value: (t) => t.source },
  { title: "S/N", name: "snr", value: (t) => t.snr, digits: 1 },
  { title: "Conf.", name: "confidence", value: (t) => t.confidence, digits: 2 },
  { title: "FWHM", name: "fwhm", value: (t) => t.fwhm_px, digits: 1 },
  { title: "Length", name: "length", value: (t) => t.length_px, digits: 0 },
  { title: "Kind", name: "kind", value: (t) => t.rejected_by || t.satellite || t.kind },
  { title: "Mark", name: "verdict", value: (t) => marks.get(t.trail_id) },
];

const trails = readTrails();
const view = { listed: trails, chosen: trails[0], page: 0, column: COLUMNS[0], sign: 1 };

// Events are numbered as they first appear, which is by falling S/N.
function readTrails() {
  const events = new Map();
  return REPORT.rows.map((row, number) => {
    const trail = { number };
    REPORT.columns.forEach((name, i) => (trail[name] = row[i]));
    const key = trail.event_id || trail;
    if (!events.has(key)) events.set(key, { event: events.size + 1, pieces: [] });
    Object.assign(trail, events.get(key)).pieces.push(trail);
    const words = [trail.source, trail.trail_id, trail.event_id, trail.kind, trail.flags, trail.found_by, trail.rejected_by];
    words.push(trail.satellite, trail.norad_id);
    trail.words = words.join(" ").toLowerCase();
    return trail;
  });
}

function currentFilter() {
  const words = find("#search").value.toLowerCase().split(/\s+/);
  const [least, most] = [find("#min-snr").valueAsNumber, find("#max-snr").valueAsNumber];
  const [band, kind, verdict] = ["#band", "#kind", "#verdict"].map((id) => find(id).value);
  return (t) =>
    !(t.snr < least || t.snr > most) && // an empty box is NaN, which excludes nothing
    (!band || t.band === band) &&
    (!kind || t.kind === kind) &&
    (!verdict || (marks.get(t.trail_id) ?? "unmarked") === verdict) &&
    words.every((word) => t.words.includes(word));
}

// Empty values come last in either direction.
function compare(a, b) {
  const [first, second] = [view.column.value(a), view.column.value(b)];
  if (first == null || second == null) return (first == null) - (second == null);
  return view.sign * (first < second ? -1 : Number(first > second));
}

function relist() {
  view.listed = trails.filter(currentFilter()).sort(compare);
  view.page = 0;
  choose(view.listed[0]);
}

function choose(trail) {
  view.chosen = trail;
  const position = view.listed.indexOf(trail);
  if (position >= 0) view.page = Math.floor(position / PAGE_SIZE);
  render();
}

function step(by) {
  const position = Math.min(Math.max(view.listed.indexOf(view.chosen) + by, 0), view.listed.length - 1);
  choose(view.listed[position]);
}

function mark(verdict) {
  if (!view.chosen) return;
  setMark(view.chosen.trail_id, verdict);
  if (verdict && view.listed.includes(view.chosen)) step(1);
  else render();
}

function rowOf(trail, previous) {
  const row = element("tr", "", marks.get(trail.trail_id) ?? "");
  for (const { name, value, digits } of COLUMNS) {
    const numeric = digits !== undefined;
    row.append(element("td", numeric ? fixed(value(trail), digits) : (value(trail) ?? ""), numeric ? "number" : name));
  }
  row.firstChild.classList.toggle("shared", trail.pieces.length > 1);
  row.classList.toggle("same-event", previous?.event === trail.event);
  row.classList.toggle("rejected", Boolean(trail.rejected_by));
  row.setAttribute("aria-current", trail === view.chosen);
  row.title = trail.source;
  row.onclick = () => choose(trail);
  return row;
}

function render() {
  const first = view.page * PAGE_SIZE;
  const page = view.listed.slice(first, first + PAGE_SIZE);
  const [from, to, total] = [first + 1, first + page.length, view.listed.length].map((n) => n.toLocaleString("en"));
  find("#trails tbody").replaceChildren(...page.map((trail, i) => rowOf(trail, page[i - 1])));
  find("#count").textContent = page.length ? `${from}–${to} of ${total}` : trails.length ? "No trail matches" : "No trails";
  find("#marked").textContent = `${marks.size.toLocaleString("en")} marked`;
  find("#previous-page").disabled = view.page === 0;
  find("#next-page").disabled = first + PAGE_SIZE >= view.listed.length;
  scrollToChosen();
  showDetail(view.chosen, choose);
}

// scrollIntoView would move the whole page as well, and the pictures with it.
function scrollToChosen() {
  const [box, row] = [find(".scroll"), find("#trails [aria-current=true]")];
  if (!row) return;
  const [highest, lowest] = [row.offsetTop - 2 * row.offsetHeight, row.offsetTop + row.offsetHeight - box.clientHeight];
  box.scrollTop = Math.max(Math.min(box.scrollTop, highest), lowest);
}

function addHeading(column) {
  const heading = element("th", "", column.digits === undefined ? "" : "number");
  heading.append(element("button", column.title));
  if (column === view.column) heading.setAttribute("aria-sort", "ascending");
  heading.onclick = () => {
    Object.assign(view, { column, sign: column === view.column ? -view.sign : 1 });
    find("[aria-sort]").removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", view.sign > 0 ? "ascending" : "descending");
    relist();
  };
  find("#trails thead tr").append(heading);
}

const KEYS = {
  j: () => step(1),
  k: () => step(-1),
  arrowdown: () => step(1),
  arrowup: () => step(-1),
  arrowright: () => step(1),
  arrowleft: () => step(-1),
  r: () => mark("real"),
  f: () => mark("false"),
  u: () => mark(""),
  m: () => document.body.classList.toggle("no-markers"),
  "/": () => find("#search").focus(),
};

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const key = event.key.toLowerCase();
  if (event.target.matches("input, select")) {
    if (key === "enter" || key === "escape") event.target.blur();
  } else if (Object.hasOwn(KEYS, key)) {
    event.preventDefault();
    KEYS[key]();
  }
}

COLUMNS.forEach(addHeading);
for (const name of ["band", "kind"]) {
  const values = [...new Set(trails.map((trail) => trail[name]))].filter(Boolean).sort();
  find(`#${name}`).append(...values.map((value) => new Option(value, value)));
}
find("#filters").oninput = relist;
// A menu that kept the focus would take R and F for itself.
for (const menu of document.querySelectorAll("select")) menu.onchange = () => menu.blur();
find("#previous-page").onclick = () => choose(view.listed[(view.page - 1) * PAGE_SIZE]);
find("#next-page").onclick = () => choose(view.listed[(view.page + 1) * PAGE_SIZE]);
find("#mark-real").onclick = () => mark("real");
find("#mark-false").onclick = () => mark("false");
find("#mark-none").onclick = () => mark("");
find("#export").onclick = () => exportMarks(trails);
document.onkeydown = onKey;
window.onstorage = () => {
  loadMarks();
  render();
};
loadMarks();
relist();
