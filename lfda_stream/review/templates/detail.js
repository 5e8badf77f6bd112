// The chosen trail: its numbers, its event, and its pictures, which are loaded only when it is chosen.
// Whatever comes from the user's files is set as text, never as HTML.
"use strict";

const find = (selector) => document.querySelector(selector);
const fixed = (value, digits) => (value == null ? "" : value.toFixed(digits));
const MJD_OF_1970 = 40587;
let awaited = null;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function utc(mjd, decimals = 0) {
  if (mjd == null) return "";
  const text = new Date(Math.round((mjd - MJD_OF_1970) * 864e5)).toISOString();
  return text.slice(0, decimals ? 20 + decimals : 19).replace("T", " ");
}

function numbersOf(t) {
  const pair = (a, b, digits) => (a == null ? "" : `${fixed(a, digits)}, ${fixed(b, digits)}`);
  const unit = (value, digits, name) => (value == null ? "" : `${fixed(value, digits)} ${name}`);
  return {
    "Rejected by": t.rejected_by,
    Kind: t.kind,
    Satellite: [t.satellite, t.norad_id].filter((part) => part != null).join(" · "),
    "Could be": t.possible_ids?.replaceAll("|", ", "),
    Range: unit(t.range_km, 0, "km"),
    "Missed by": unit(t.miss_arcsec, 0, "arcsec"),
    "Passed after": unit(t.time_offset_s, 1, "s"),
    "Elements' age": unit(t.elements_age_days, 1, "days"),
    "Apparent mag": fixed(t.apparent_mag, 2),
    Distance: t.distance,
    Confidence: fixed(t.confidence, 3),
    "S/N": fixed(t.snr, 1),
    FWHM: unit(t.fwhm_px, 1, "px"),
    Length: unit(t.length_px, 0, "px"),
    Bow: unit(t.bow_px || null, 1, "px"),
    Flux: t.flux == null ? "" : String(Number(t.flux.toPrecision(4))),
    "One arcsec": unit(t.mag_per_arcsec, 2, "mag"),
    "Blinks every": unit(t.blink_period_px, 1, "px"),
    "x, y": `${pair(t.x1, t.y1, 1)} → ${pair(t.x2, t.y2, 1)}`,
    "RA, Dec from": pair(t.ra1, t.dec1, 5),
    "RA, Dec to": pair(t.ra2, t.dec2, 5),
    "UTC from": utc(t.mjd_start),
    "UTC to": utc(t.mjd_end),
    "UTC at each end": t.mjd1 == null ? "" : `${utc(t.mjd1, 2)} → ${utc(t.mjd2, 2)}`,
    Speed: unit(t.speed_px_s, 1, "px/s"),
    "Found by": t.found_by,
    Flags: t.flags?.replaceAll("|", ", "),
    HDU: t.hdu || "",
    Trail: t.trail_id,
  };
}

function showDetail(trail, choose) {
  find("#detail").hidden = !trail;
  if (!trail) return;
  find("#source").textContent = trail.source;
  for (const verdict of ["real", "false"]) {
    find(`#mark-${verdict}`).setAttribute("aria-pressed", marks.get(trail.trail_id) === verdict);
  }
  const known = Object.entries(numbersOf(trail)).filter(([, value]) => value);
  find("#numbers").replaceChildren(...known.flatMap(([name, value]) => [element("dt", name), element("dd", value)]));
  showPieces(trail, choose);
  requestPictures(trail);
}

function showPieces(trail, choose) {
  const buttons = trail.pieces.map((piece) => {
    const button = element("button", `${piece.source} · S/N ${fixed(piece.snr, 0)}`);
    button.setAttribute("aria-current", piece === trail);
    button.onclick = () => choose(piece);
    return button;
  });
  const heading = element("span", `This event has ${buttons.length} pieces`, "quiet");
  find("#pieces").replaceChildren(...(buttons.length > 1 ? [heading, ...buttons] : []));
}

// A page opened from disk may not fetch files, but it may run them: each of these scripts calls showPictures.
function requestPictures(trail) {
  if (awaited === trail) return;
  awaited = trail;
  if (trail.no_pictures) return explainNoPictures(trail.no_pictures);
  const script = Object.assign(document.createElement("script"), { src: `pictures/trail-${trail.number}.js` });
  script.onload = () => script.remove();
  script.onerror = () => explainNoPictures("The pictures are missing. Keep the report's folder together.");
  document.head.append(script);
}

function explainNoPictures(reason) {
  Object.assign(find("#no-pictures"), { textContent: reason, hidden: !reason });
  for (const picture of document.querySelectorAll(".picture")) picture.hidden = Boolean(reason);
}

function showPictures(number, pictures) {
  if (number !== awaited.number) return;
  explainNoPictures("");
  showFrame(pictures);
  showStrip(pictures, awaited);
  plot(find("#profile svg"), pictures.profile, pictures.models, "across the trail, px", "brightness of a pixel");
  plot(find("#light-curve svg"), pictures.light_curve, [], "along the trail, px", "flux in 1 px of length");
}

function showPlate(figure, file, viewBox) {
  find(`${figure} img`).src = `pictures/${file}`;
  const svg = find(`${figure} svg`);
  svg.replaceChildren();
  svg.setAttribute("viewBox", viewBox);
  return svg;
}

function showFrame({ frame, shape: [height, width], guide_lines, top_down }) {
  const svg = showPlate("#frame", frame, `-0.5 -0.5 ${width} ${height}`);
  const fromTop = (y) => (top_down ? y : height - 1 - y);
  Object.assign(find("#frame .plate").style, { aspectRatio: width / height, maxWidth: `${(44 * width) / height}vh` });
  for (const guide of guide_lines) {
    for (let i = 0; i + 3 < guide.length; i += 2) {
      const [x1, y1, x2, y2] = guide.slice(i);
      draw(svg, "line", { x1, y1: fromTop(y1), x2, y2: fromTop(y2) });
    }
  }
  for (const [x, y] of guide_lines) draw(svg, "circle", { cx: x, cy: fromTop(y), r: Math.max(width, height) / 200 });
}

function showStrip({ strip, extent: [first, last] }, trail) {
  const svg = showPlate("#strip", strip, `${first} 0 ${last - first} 1`);
  for (const x of [0, trail.length_px]) {
    for (const y of [0, 0.8]) draw(svg, "line", { x1: x, x2: x, y1: y, y2: y + 0.2 });
  }
}
