// The report's viewer: maps split between two layers, a read-out, a row profile and point clouds.
// It shares one module with clouds.js.

const INVALID_CODE = 0xffff;
const TITLES = {
  shaded: "Shaded relief",
  error: "Depth − truth (mm)",
  residual: "Data residual",
  confidence: "Confidence",
  uncertainty: "Uncertainty (mm)",
  bias: "Multipath removed by auto (mm)",
  truth: "Ground truth (m)",
  amplitude: "Amplitude",
};
const PROFILE = { width: 600, height: 200 };

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const data = JSON.parse(byId("data").textContent);
const { width, height, scales } = data;
const misfit = data.truth ? "error" : "residual";
TITLES.depth = data.rays.depthIsZ ? "Z depth (m)" : "Radial distance (m)";

async function unpack({ offset, step, codes, logarithmic }) {
  const packed = new Blob([Uint8Array.from(atob(codes), (letter) => letter.charCodeAt(0))]);
  const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 2;
  return new Float32Array(count).map((_, i) => {
    const code = bytes[i] + 256 * bytes[count + i];
    const value = code === INVALID_CODE ? NaN : offset + step * code;
    return logarithmic ? Math.exp(value) : value;
  });
}

const layers = [];
for (const { name, images } of data.layers) {
  const layer = { name };
  for (const [key, image] of Object.entries(images)) layer[key] = await unpack(image);
  layers.push(layer);
}
const truth = layers.find((layer) => layer.name === data.truth);
const amplitude = await unpack(data.amplitude);
const common = data.common.image ? await unpack(data.common.image) : amplitude;
const parts = {};
for (const [name, image] of Object.entries(data.parts)) parts[name] = await unpack(image);
// The images that are the same for any methods.
const unsplit = { [data.common.key]: common };
if (data.disagreement) {
  unsplit.disagreement = await unpack(data.disagreement.image);
  TITLES.disagreement = `How the frequencies disagree: ${data.disagreement.pair} (mm)`;
}
if (truth) {
  for (const layer of layers) layer.error = layer.depth.map((depth, i) => 1000 * (depth - truth.depth[i]));
}
const chosen = () => ["left", "right"].map((side) => layers[byId(side).selectedIndex]);
const chosenRow = () => clamp(Math.round(byId("row").value), 0, height - 1);

// The index of a value's colour; NaN if there is no value.
function levelOf(value, { colors, limits }) {
  return clamp(Math.floor((colors.length * (value - limits[0])) / (limits[1] - limits[0])), 0, colors.length - 1);
}

const tagOf = (layer, values) => (values?.some(Number.isFinite) ? layer.name : `${layer.name}: none`);

// Lets the reader edit the ends of `scale()`, and returns the function that shows it.
function addScale(element, scale) {
  const ends = [...element.querySelectorAll("input")];
  element.addEventListener("change", () => {
    const [low, high] = ends.map((end) => end.valueAsNumber);
    if (low < high) scale().limits = [low, high];
    redraw();
  });
  return () => {
    const { colors, limits } = scale();
    element.querySelector(".bar").style.background = `linear-gradient(to right, ${colors.map((rgb) => `rgb(${rgb})`)})`;
    ends.forEach((end, i) => (end.value = Number(limits[i].toPrecision(4))));
  };
}

function paint(canvas, values, scale) {
  Object.assign(canvas, { width, height });
  canvas.style.background = scale.invalidColor ?? data.invalidColor;
  const context = canvas.getContext("2d");
  const image = context.createImageData(width, height);
  values?.forEach((value, i) => {
    if (Number.isNaN(value)) return;
    image.data.set(scale.colors[levelOf(value, scale)], 4 * i);
    image.data[4 * i + 3] = 255;
  });
  context.putImageData(image, 0, 0);
}

// Adds the map of one quantity to the page, and returns the function that redraws it.
function addMap(key, parent) {
  const section = byId("map").content.firstElementChild.cloneNode(true);
  parent.insertBefore(section, parent.querySelector(".note"));
  const [map, divider] = [".map", ".divider"].map((name) => section.querySelector(name));
  const [canvases, tags] = ["canvas", ".tag"].map((name) => section.querySelectorAll(name));
  const scale = scales[key];
  section.id = key;
  section.querySelector("h2").textContent = TITLES[key];
  legends.push(addScale(section.querySelector(".scale"), () => scale));

  const shares = (event) => {
    const box = map.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (event.clientY - box.top) / box.height];
  };
  const pixel = (event) => {
    const [x, y] = shares(event);
    return [clamp(Math.floor(x * width), 0, width - 1), clamp(Math.floor(y * height), 0, height - 1)];
  };
  map.addEventListener("pointerdown", (event) => {
    showPixel(...pixel(event));
    if (event.target === divider) return divider.setPointerCapture(event.pointerId);
    byId("row").value = pixel(event)[1];
    drawProfile();
  });
  map.addEventListener("pointermove", (event) => {
    showPixel(...pixel(event));
    if (!divider.hasPointerCapture(event.pointerId)) return;
    byId("split").value = 100 * shares(event)[0];
    moveDivider();
  });

  if (unsplit[key]) {
    for (const part of [canvases[1], divider, ...tags]) part.hidden = true;
    return () => paint(canvases[0], unsplit[key], scale);
  }
  return () =>
    chosen().forEach((layer, side) => {
      paint(canvases[side], layer[key], scale);
      tags[side].textContent = tagOf(layer, layer[key]);
    });
}

function moveDivider() {
  byId("viewer").style.setProperty("--split", `${byId("split").value}%`);
}

function showPixel(column, row) {
  const index = row * width + column;
  const shown = (values, format) => (values && !Number.isNaN(values[index]) ? format(values[index]) : "–");
  const table = byId("readout");
  const depthName = data.rays.depthIsZ ? "Z (m)" : "Depth (m)";
  const headings = ["", depthName, truth ? "Error (mm)" : "Residual", "Uncert. (mm)", "Conf."];
  table.innerHTML = `<tr>${headings.map((heading) => `<th>${heading}</th>`).join("")}</tr>`;
  for (const layer of layers) {
    const line = table.insertRow();
    const cells = [
      layer.name,
      shown(layer.depth, (value) => value.toFixed(3)),
      shown(layer[misfit], (value) => (truth ? Math.round(value) : Number(value.toPrecision(3)))),
      shown(layer.uncertainty, (value) => Number(value.toPrecision(2))),
      shown(layer.confidence, (value) => value.toFixed(2)),
    ];
    for (const text of cells) line.insertCell().textContent = text;
    if (!layer.status) continue;
    const flags = data.flags.filter(([bit]) => layer.status[index] & bit).map(([, name]) => name);
    const cell = table.insertRow().insertCell();
    Object.assign(cell, { colSpan: cells.length, className: "flags", textContent: flags.join(", ") });
  }
  const bias = data.common.key === "bias" && `: ${shown(common, Math.round)} mm of multipath removed`;
  byId("position").textContent = `Column ${column}, row ${row}${bias || ""}`;
  if (unsplit.disagreement) {
    const gap = shown(unsplit.disagreement, (value) => `${Math.round(value)} mm`);
    const cell = table.insertRow().insertCell();
    Object.assign(cell, { id: "gap", colSpan: headings.length, textContent: `${data.disagreement.pair}: ${gap}` });
  }
  for (const end of ["x1", "x2"]) byId("cursor").setAttribute(end, profileX(column));
  showParts(index);
}

// What the main method's uncertainty is made of in one pixel.
function showParts(index) {
  const total = layers.find((layer) => layer.name === data.right).uncertainty[index];
  const millimetres = (value) => (Number.isNaN(value) ? "–" : `${Number(value.toPrecision(2))} mm`);
  const [heading, table] = byId("parts").children;
  heading.textContent = `What the uncertainty of ${data.right} is made of: ${millimetres(total)}`;
  table.replaceChildren();
  for (const [name, shares] of Object.entries(parts)) {
    const [line, share] = [table.insertRow(), shares[index]];
    line.insertCell().textContent = name;
    line.insertCell().append(Object.assign(document.createElement("meter"), { value: share || 0 }));
    line.insertCell().textContent = Number.isNaN(share) ? "–" : `${Math.round(100 * share)}%`;
    // A share that was rounded to 0 may hide 7% of the uncertainty.
    line.insertCell().textContent = millimetres(total * Math.sqrt(share || NaN));
  }
}

const profileX = (column) => ((column + 0.5) * PROFILE.width) / width;

// Round values from low to high, at most `count` + 1 of them.
function ticks(low, high, count, smallest = 0) {
  const least = Math.max((high - low) / count, smallest);
  const step = [1, 2, 5, 10].map((k) => k * 10 ** Math.floor(Math.log10(least))).find((s) => s >= least);
  const first = Math.ceil(low / step);
  const length = Math.floor(high / step) - first + 1;
  return Array.from({ length }, (_, i) => Number(((first + i) * step).toPrecision(8)));
}

function drawProfile() {
  const row = chosenRow();
  const [low, high] = scales.depth.limits;
  const profileY = (depth) => PROFILE.height * clamp((high - depth) / (high - low), 0, 1);
  const [left, right] = chosen();
  const curves = Object.entries({ left, truth, right }).filter(([, layer]) => layer);
  const paths = curves.map(([side, layer]) => {
    const depths = [...layer.depth.subarray(row * width, (row + 1) * width)];
    const steps = depths.map((depth, column) => {
      if (Number.isNaN(depth)) return "";
      const point = `${profileX(column).toFixed(2)},${profileY(depth).toFixed(2)}`;
      return Number.isFinite(depths[column - 1]) ? `L${point}` : `M${point}h0`;
    });
    return `<path class="${side}" d="${steps.join("")}"/>`;
  });
  const levels = ticks(low, high, 6).map((depth) => [depth, profileY(depth)]);
  const columns = ticks(0, width - 1, 8, 1).map((column) => [column, profileX(column)]);
  byId("profile").innerHTML = [
    ...levels.map(([, y]) => `<line x2="${PROFILE.width}" y1="${y}" y2="${y}"/>`),
    `<line id="cursor" y2="${PROFILE.height}"/>`,
    ...paths,
    ...levels.map(([depth, y]) => `<text x="4" y="${y - 3}">${depth} m</text>`),
    ...columns.map(([n, x]) => `<text x="${x}" y="${PROFILE.height + 16}" text-anchor="middle">${n}</text>`),
  ].join("");
  const key = ([className, layer]) =>
    Object.assign(document.createElement("span"), { className, textContent: layer.name });
  byId("legend").replaceChildren(...curves.map(key));
  byId("viewer").style.setProperty("--row", `${(100 * (row + 0.5)) / height}%`);
}

const legends = [];
const maps = [
  addMap("depth", byId("depth-map")),
  ...[misfit, "uncertainty", "confidence", data.common.key].map((key) => addMap(key, byId("side-maps"))),
  addMap("shaded", byId("shaded-map")),
];
if (data.disagreement) maps.push(addMap("disagreement", byId("disagreement-map")));
byId("disagreement-map").hidden = !data.disagreement;
byId("parts").hidden = !Object.keys(parts).length;

function redraw() {
  for (const draw of [...maps, ...legends]) draw();
  drawProfile();
  drawClouds();
  const tags = byId("clouds").querySelectorAll(".tag");
  chosen().forEach((layer, side) => (tags[side].textContent = tagOf(layer, clouds()[side].values)));
}

function clouds() {
  const key = byId("colouring").value;
  return chosen().map((layer) => ({
    depths: layer.depth,
    values: key === "amplitude" ? amplitude : layer[key],
    scale: scales[key],
  }));
}

for (const [side, first] of [["left", data.left], ["right", data.right]]) {
  byId(side).append(...layers.map(({ name }) => new Option(name, name, false, name === first)));
  byId(side).addEventListener("change", redraw);
}
byId("colouring").append(...["amplitude", "depth", "shaded", misfit, "uncertainty"].map((key) => new Option(TITLES[key], key)));
byId("colouring").value = data.firstColouring;
byId("colouring").addEventListener("change", redraw);
legends.push(addScale(byId("clouds").querySelector(".scale"), () => scales[byId("colouring").value]));
const grid = { ...data.rays, x: await unpack(data.rays.x), y: await unpack(data.rays.y) };
const geometry = { rays: pixelRays(grid, width, height), width, pixelAngle: grid.pixelAngle };
const drawClouds = addClouds(byId("clouds"), geometry, clouds);
Object.assign(byId("row"), { max: height - 1, value: height >> 1 }).addEventListener("input", drawProfile);
byId("split").addEventListener("input", moveDivider);
byId("viewer").style.setProperty("--aspect", width / height);
moveDivider();
redraw();
showPixel(width >> 1, height >> 1);
byId("message").hidden = true;
byId("viewer").hidden = false;
