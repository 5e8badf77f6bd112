// The reviewer's marks: kept in the browser under this result set's key, and exported as CSV.
"use strict";

const marks = new Map();
const MARK_PREFIX = `lfda:${REPORT.key}:`;
const EXPORTED = ["source", "hdu", "x1", "y1", "x2", "y2", "snr"];

function withStorage(action) {
  try {
    action(localStorage);
  } catch {
    document.getElementById("unsaved").hidden = false;
  }
}

function loadMarks() {
  withStorage((storage) => {
    marks.clear();
    for (const key of Object.keys(storage)) {
      if (key.startsWith(MARK_PREFIX)) marks.set(key.slice(MARK_PREFIX.length), storage.getItem(key));
    }
  });
}

// Each mark has its own entry, so that two tabs never overwrite each other's.
function setMark(id, verdict) {
  if (verdict) marks.set(id, verdict);
  else marks.delete(id);
  withStorage((storage) => (verdict ? storage.setItem(MARK_PREFIX + id, verdict) : storage.removeItem(MARK_PREFIX + id)));
}

// A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first.
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^\s*[=+\-@]/.test(value) ? `'${value}` : value;
  return /[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

function exportMarks(trails) {
  const byId = new Map(trails.map((trail) => [trail.trail_id, trail]));
  const rows = [...marks.keys()].sort().map((id) => [id, marks.get(id), ...EXPORTED.map((name) => byId.get(id)?.[name])]);
  const lines = [["trail_id", "verdict", ...EXPORTED], ...rows].map((row) => `${row.map(csvCell).join(",")}\n`);
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  link.download = "verdicts.csv";
  link.click();
}
