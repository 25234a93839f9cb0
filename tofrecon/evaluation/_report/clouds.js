// Two point clouds that turn together. They are drawn without WebGL, which many remote desktops lack.

const BACKGROUND = [38, 58, 84];
const NO_VALUE = [128, 128, 128];
const START = { yaw: 0.45, pitch: 0.25, zoom: 1 };
// While a large cloud moves, only about this many of its points are drawn.
const MOVING_POINTS = 150_000;
const SETTLING_MS = 120;
const LARGEST_POINT_PX = 64;

const opaque = ([red, green, blue]) => new Uint32Array(Uint8Array.of(red, green, blue, 255).buffer)[0];

// Each pixel's point at a depth of 1, between the unit rays that are stated on a coarser grid.
function pixelRays({ rows, columns, x, y, depthIsZ }, width, height) {
  const rays = new Float32Array(3 * width * height);
  const cell = (pixel, pixels, nodes) => {
    const position = (pixel * (nodes - 1)) / Math.max(pixels - 1, 1);
    const first = Math.min(Math.floor(position), nodes - 2);
    return [first, position - first];
  };
  for (let row = 0; row < height; row++) {
    const [top, down] = cell(row, height, rows);
    for (let column = 0; column < width; column++) {
      const [left, right] = cell(column, width, columns);
      const along = (grid, node) => grid[node] + right * (grid[node + 1] - grid[node]);
      const corner = top * columns + left;
      const [a, b] = [x, y].map((grid) => (1 - down) * along(grid, corner) + down * along(grid, corner + columns));
      const forward = Math.sqrt(1 - a * a - b * b);
      rays.set(depthIsZ ? [a / forward, b / forward, 1] : [a, b, forward], 3 * (row * width + column));
    }
  }
  return rays;
}

// An orthographic view, so that lengths compare across it. The camera's axes are x right, y down, z forward.
class Orbit {
  constructor(pivot, span) {
    Object.assign(this, START, { pivot, span });
  }

  // The screen's right, down and inward directions.
  get axes() {
    const [cy, sy, cp, sp] = [this.yaw, this.pitch].flatMap((angle) => [Math.cos(angle), Math.sin(angle)]);
    return [
      [cy, 0, -sy],
      [-sp * sy, cp, -sp * cy],
      [cp * sy, sp, cp * cy],
    ];
  }

  // Metres across the picture's width.
  get across() {
    return this.span / this.zoom;
  }

  // Each of these takes shares of the picture's width.
  turn(right, down) {
    this.yaw += Math.PI * right;
    this.pitch = Math.min(Math.max(this.pitch + Math.PI * down, -Math.PI / 2), Math.PI / 2);
  }

  shift(right, down) {
    const [x, y] = this.axes;
    this.pivot = this.pivot.map((value, i) => value - this.across * (right * x[i] + down * y[i]));
  }

  magnify(factor) {
    this.zoom = Math.min(Math.max(this.zoom * factor, 0.1), 100);
  }
}

// Frames the bulk of the points, so that a few wild ones do not shrink the rest.
function orbitAround(depths, rays, aspect) {
  const axes = [[], [], []];
  const step = Math.ceil(depths.length / 20_000);
  for (let i = 0; i < depths.length; i += step) {
    if (depths[i] * rays[3 * i + 2] > 0) axes.forEach((values, axis) => values.push(depths[i] * rays[3 * i + axis]));
  }
  if (!axes[0].length) return new Orbit([0, 0, 1], 1);
  const ends = axes.map((values) => {
    values.sort((a, b) => a - b);
    return [0.02, 0.98].map((share) => values[Math.round(share * (values.length - 1))]);
  });
  const [wide, tall, deep] = ends.map(([low, high]) => high - low);
  const span = 1.2 * Math.max(Math.hypot(wide, deep), aspect * tall) || 1;
  return new Orbit(ends.map(([low, high]) => (low + high) / 2), span);
}

// Draws every `stride`th row and column as squares of a pixel's footprint, the nearest in front.
// Returns for each of the canvas's pixels the index of the point that it shows, or −1.
function drawCloud(canvas, { depths, values, scale }, { rays, width, pixelAngle }, orbit, stride) {
  const { width: columns, height: rows } = canvas;
  const nearest = new Float32Array(columns * rows).fill(Infinity);
  const shown = new Int32Array(columns * rows).fill(-1);
  const perMetre = columns / orbit.across;
  const [[xx, xy, xz], [yx, yy, yz], [zx, zy, zz]] = orbit.axes;
  const [px, py, pz] = orbit.pivot;
  // The squares overlap a little, or else a turned wall would show a grid of gaps.
  const footprint = 1.3 * stride * pixelAngle * perMetre;
  for (let start = 0; start < depths.length; start += stride * width) {
    for (let i = start; i < start + width; i += stride) {
      const depth = depths[i];
      const x = depth * rays[3 * i] - px;
      const y = depth * rays[3 * i + 1] - py;
      const z = depth * rays[3 * i + 2] - pz;
      if (Number.isNaN(z)) continue;
      const side = Math.min(Math.ceil(footprint * depth), LARGEST_POINT_PX);
      const left = Math.round((columns - side) / 2 + perMetre * (xx * x + xy * y + xz * z));
      const top = Math.round((rows - side) / 2 + perMetre * (yx * x + yy * y + yz * z));
      const inward = zx * x + zy * y + zz * z;
      for (let row = Math.max(top, 0); row < Math.min(top + side, rows); row++) {
        const end = row * columns + Math.min(left + side, columns);
        for (let spot = row * columns + Math.max(left, 0); spot < end; spot++) {
          if (inward >= nearest[spot]) continue;
          nearest[spot] = inward;
          shown[spot] = i;
        }
      }
    }
  }
  const image = new ImageData(columns, rows);
  const pixels = new Uint32Array(image.data.buffer).fill(opaque(BACKGROUND));
  const [palette, grey] = [scale.colors.map(opaque), opaque(NO_VALUE)];
  shown.forEach((i, spot) => {
    if (i >= 0) pixels[spot] = palette[levelOf(values?.[i], scale)] ?? grey;
  });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return shown;
}

// Brings the section to life. `clouds()` gives the left and the right one; the returned function redraws them.
function addClouds(section, geometry, clouds) {
  const canvases = [...section.querySelectorAll("canvas")];
  const ruler = section.querySelector(".ruler");
  const framed = () => {
    const depths = clouds().map((cloud) => cloud.depths);
    const aspect = canvases[0].width / canvases[0].height;
    return orbitAround(depths.findLast((values) => values.some(Number.isFinite)) ?? [], geometry.rays, aspect);
  };
  let [orbit, shown, frame, settling] = [framed(), [], 0, 0];

  function draw(stride = 1) {
    clearTimeout(settling);
    shown = clouds().map((cloud, side) => drawCloud(canvases[side], cloud, geometry, orbit, stride));
    const metres = ticks(0, orbit.across, 12)[1];
    ruler.style.width = `${(100 * metres) / orbit.across}%`;
    ruler.textContent = metres < 1 ? `${Number((100 * metres).toPrecision(1))} cm` : `${metres} m`;
    if (stride > 1) settling = setTimeout(draw, SETTLING_MS);
  }

  function moved() {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => draw(Math.ceil(Math.sqrt(geometry.rays.length / 3 / MOVING_POINTS))));
  }

  canvases.forEach((canvas, side) => {
    let last;
    canvas.addEventListener("pointerdown", (event) => {
      canvas.setPointerCapture(event.pointerId);
      last = event;
    });
    canvas.addEventListener("pointermove", (event) => {
      if (!canvas.hasPointerCapture(event.pointerId) || !event.isPrimary) return;
      const shares = ["clientX", "clientY"].map((key) => (event[key] - last[key]) / canvas.clientWidth);
      if (event.shiftKey || event.buttons > 1) orbit.shift(...shares);
      else orbit.turn(...shares);
      last = event;
      moved();
    });
    canvas.addEventListener("contextmenu", (event) => event.preventDefault());
    // Until the reader has clicked here, the wheel scrolls the page.
    canvas.addEventListener("wheel", (event) => {
      if (!canvases.includes(document.activeElement) && !event.ctrlKey) return;
      event.preventDefault();
      orbit.magnify(2 ** (-event.deltaY / (event.deltaMode ? 12 : 400)));
      moved();
    });
    canvas.addEventListener("dblclick", (event) => {
      const density = canvas.width / canvas.clientWidth;
      const [column, row] = [event.offsetX, event.offsetY].map((at) => Math.floor(at * density));
      const i = shown[side][row * canvas.width + column];
      if (!(i >= 0)) return;
      orbit.pivot = [0, 1, 2].map((axis) => clouds()[side].depths[i] * geometry.rays[3 * i + axis]);
      moved();
    });
    canvas.addEventListener("keydown", (event) => {
      const arrow = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
      const factor = { "+": 1.25, "=": 1.25, "-": 0.8 }[event.key];
      if (event.ctrlKey || event.metaKey || event.altKey || !(arrow || factor)) return;
      if (factor) orbit.magnify(factor);
      else if (event.shiftKey) orbit.shift(arrow[0] / 36, arrow[1] / 36);
      else orbit.turn(arrow[0] / 36, arrow[1] / 36);
      event.preventDefault();
      moved();
    });
  });
  for (const button of section.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      const { yaw, pitch } = button.dataset;
      if (yaw) Object.assign(orbit, { yaw: (yaw * Math.PI) / 180, pitch: (pitch * Math.PI) / 180 });
      else orbit = framed();
      draw();
    });
  }
  return draw;
}
