// The page's state, what is drawn of it, and the controls that change it.

const element = (id) => document.getElementById(id);
const picture = element("picture"), { origin } = content.shape, dim = origin.length;
const vertices = content.views.at(-1).end;
const state = {
  mu: [], solution: null, // the latter is null until the parameters are next drawn
  probe: null, // a site, whether it is a cell, and its view
  range: null, azimuth: -1.0, elevation: 0.5, zoom: 1,
  pick: null, // gives the site at a place of the picture
  raster: null, rasterKey: null, playing: null, waiting: false,
};

function selected() {
  const [f, component] = element("field").value.split(",").map(Number);
  const field = state.solution.fields[f], view = content.views[element("view").value];
  const label = element("field").selectedOptions[0].text, step = Number(element("time").value);
  return { field, component, label, view, step, onCells: field.location === "cell" };
}

function place(site, onCells) {
  const at = dim * (site + (onCells ? vertices : 0));
  return origin.map((x, i) => x + state.solution.places[at + i]);
}

/** The range of each coordinate of a view. A mesh that moves keeps the frame that it has filled. */
function boxOf(view) {
  if (!view.box || content.shape.process) {
    const own = state.solution.places.subarray(view.first * dim, view.end * dim);
    view.box = origin.map((x, i) => extent([
      ...extent(own.filter((_, k) => k % dim === i)), ...view.box?.[i].map((y) => y - x) ?? [],
    ]).map((y) => x + y));
  }
  return view.box;
}

function drawCurve({ pen, width, height }, { view, onCells, label }, values) {
  const [xs] = boxOf(view), box = [70, 24, width - 90, height - 66], lines = [];
  const at = axes(pen, box, xs, extent(state.range, 0.05), ["x", label], true);
  for (let s = 0; s < view.simplices.shape[0]; s++) {
    const ends = Array.from(row(view.simplices, s, 2));
    lines.push(ends.map((v) => at(place(v)[0], values[onCells ? view.cells[s] : v])));
  }
  if (onCells) { // the risers between the cells' steps
    const heights = new Map();
    for (const end of lines.flat()) heights.set(end[0], [...heights.get(end[0]) ?? [], end]);
    for (const riser of heights.values()) lines.push(riser);
  }
  pen.lineCap = "round";
  stroke(pen, lines, "accent", 2);
  const sites = Array.from(values, (u, site) => at(place(site, onCells)[0], u));
  state.pick = (x) => sites.reduce((best, [i], site) =>
    (Math.abs(i - x) < Math.abs(sites[best][0] - x) ? site : best), 0);
  if (state.probe) mark(pen, sites[state.probe.site]);
}

/** Draws the axes of a flat view, and returns the map from a place to the canvas. */
function flatFrame(pen, width, height, view) {
  const [xs, ys] = view.axes.map((i) => boxOf(view)[i]), room = [width - 175, height - 66];
  const spans = [xs[1] - xs[0], ys[1] - ys[0]];
  const scale = Math.min(room[0] / spans[0], room[1] / spans[1]);
  const [w, h] = spans.map((span) => Math.max(scale * span, 40)); // a sliver is stretched
  const box = [65 + (room[0] - w) / 2, 24 + (room[1] - h) / 2, w, h];
  const at = axes(pen, box, xs, ys, view.axes.map((i) => "xyz"[i]), false);
  return [(x) => [...at(x[view.axes[0]], x[view.axes[1]]), 0], box[0] + w + 24];
}

function turningFrame(pen, width, height, view) {
  const box = boxOf(view), eye = camera(state.azimuth, state.elevation), room = width - 110;
  const scale = state.zoom * Math.min(room, height) / Math.hypot(...box.map(([a, b]) => b - a));
  triad(pen, 45, height - 45, eye);
  return [(x) => {
    const [u, v, w] = x.map((value, i) => scale * (value - (box[i][0] + box[i][1]) / 2));
    const [right, up, out] = eye.map((axis) => axis[0] * u + axis[1] * v + axis[2] * w);
    return [room / 2 + right, height / 2 - up, out];
  }, width - 90];
}

function drawField({ pen, width, height, ratio }, { view, onCells, label }, values) {
  const [project, barAt] = (view.axes.length ? flatFrame : turningFrame)(pen, width, height, view);
  const moved = content.shape.process ? state.mu : [];
  const key = [view.first, width, height, ratio, state.azimuth, state.elevation, state.zoom, moved];
  if (state.rasterKey !== String(key)) {
    const screen = new Float64Array(3 * view.end);
    for (let v = view.first; v < view.end; v++) {
      screen.set(project(place(v)).map((x) => ratio * x), 3 * v);
    }
    const columns = Math.max(Math.round(ratio * (barAt - 10)), 1);
    state.raster = rasterise(view.simplices, screen, columns, picture.height, 6 * ratio);
    state.rasterKey = String(key);
  }
  const { raster } = state, layer = document.createElement("canvas");
  Object.assign(layer, { width: raster.width, height: raster.height });
  layer.getContext("2d").putImageData(paint(raster, view, values, onCells, state.range), 0, 0);
  pen.drawImage(layer, 0, 0, raster.width / ratio, raster.height / ratio);
  colourBar(pen, barAt, 24, height - 66, state.range, label);
  state.pick = (x, y) => siteAt(raster, view, onCells, x * ratio, y * ratio);
  if (state.probe?.view === view) mark(pen, project(place(state.probe.site, onCells)));
}

function drawProbe({ field, component, label, step, onCells }) {
  const { times } = content, canvas = element("history");
  canvas.hidden = !state.probe || times.length === 1;
  element("probe").value = "Click the picture to place it.";
  if (!state.probe) return;
  const { values, widths } = historyAt(field, state.probe.site, component);
  const size = Math.max(...boxOf(state.probe.view).map(([low, high]) => high - low));
  const where = place(state.probe.site, onCells).map((x) => {
    const digits = 6 + Math.floor(Math.log10(Math.max(Math.abs(x) / size, 1)));
    return format(Math.abs(x) < 1e-6 * size ? 0 : x, Math.min(digits, 15));
  });
  element("probe").value = `${label} at (${where.join(", ")}) = ${format(values[step])}`
    + ` ± ${format(widths[step], 2)} (95% band)`;
  if (canvas.hidden) return;
  const { pen, width, height } = sheet(canvas), box = [70, 12, width - 90, height - 52];
  const [low, high] = [-1, 1].map((sign) => values.map((u, n) => u + sign * widths[n]));
  const at = axes(pen, box, extent(times), extent([...low, ...high], 0.05), ["time", ""], true);
  const curve = (us) => us.map((u, n) => at(times[n], u));
  trace(pen, [[...curve(low), ...curve(high).reverse()]]);
  pen.fillStyle = `${colour("accent")}40`;
  pen.fill();
  stroke(pen, [curve(values)], "accent", 2);
  mark(pen, at(times[step], values[step]));
  canvas.onclick = ({ offsetX }) => {
    const apart = curve(values).map(([x]) => Math.abs(x - offsetX));
    element("time").value = apart.indexOf(extent(apart)[0]);
    redraw();
  };
}

function showEstimates({ fields, errors }) {
  const rows = fields.length > 1 ? [...fields, { name: "all", errors }] : fields;
  element("estimates").replaceChildren();
  for (const { name, errors } of rows) {
    const line = element("estimates").insertRow();
    line.appendChild(document.createElement("th")).textContent = name;
    // A zero field's error is the tiny term that keeps a logarithm finite.
    for (const error of errors)
      line.insertCell().textContent = error < 1e-100 ? "0" : error.toExponential(1);
  }
}

function draw() {
  state.waiting = false;
  if (!state.solution) showEstimates(state.solution = predict(state.mu));
  const shown = selected(), { view, onCells } = shown, turns = !view.axes.length;
  const values = valuesAt(shown.field, shown.step, shown.component);
  if (!element("hold").checked || !state.range) {
    const inView = onCells ? Float64Array.from(view.cells, (c) => values[c]) : null;
    state.range = extent(inView ?? values.subarray(view.first, view.end));
  }
  if (state.probe && state.probe.onCells !== onCells) state.probe = null;
  element("now").value = format(content.times[shown.step]);
  element("hint").textContent = turns ? "Drag to turn, scroll to zoom" : "";
  picture.classList.toggle("turns", turns);
  (dim === 1 ? drawCurve : drawField)(sheet(picture), shown, values);
  drawProbe(shown);
}

/** Draw once, after however many changes come together. */
function redraw() {
  if (!state.waiting) queueMicrotask(draw);
  state.waiting = true;
}

content.parameters.forEach(({ low, high, log }, i) => {
  const slider = element(`slider-${i}`), number = element(`number-${i}`);
  // Enough digits for a thousandth of the range, so that the number shown is the one used.
  const digits = log && high > 2 * low ? 4
    : 4 + Math.floor(Math.log10(Math.max(-low, high) / (high - low) || 1));
  const round = (x) => Number(x.toPrecision(Math.min(Math.max(digits, 4), 17)));
  const set = (x) => {
    number.value = state.mu[i] = Math.min(Math.max(x, low), high);
    slider.value = log ? Math.log10(state.mu[i]) : state.mu[i];
    state.solution = null;
    redraw();
  };
  slider.oninput = () => set(round(log ? 10 ** slider.valueAsNumber : slider.valueAsNumber));
  number.onchange = () => set(number.value ? number.valueAsNumber : state.mu[i]);
  set(round(log ? Math.sqrt(low * high) : (low + high) / 2));
});

element("time").oninput = element("view").onchange = element("hold").onchange = redraw;
window.onresize = matchMedia("(prefers-color-scheme: dark)").onchange = redraw;
element("field").onchange = () => {
  state.range = null;
  redraw();
};

element("play").onclick = () => {
  const count = content.times.length, first = Number(element("time").value), start = Date.now();
  const advance = () => { // once through in six seconds, however quick the machine
    element("time").value = (first + Math.floor((Date.now() - start) / 6000 * count)) % count;
    redraw();
  };
  state.playing = state.playing ? clearInterval(state.playing) : setInterval(advance, 40);
  element("play").textContent = state.playing ? "Pause" : "Play";
};

let drag = null;
picture.onpointerdown = (event) => {
  drag = { x: event.clientX, y: event.clientY, ...state, moved: false };
  picture.setPointerCapture(event.pointerId);
};
picture.onpointermove = ({ clientX, clientY, buttons }) => {
  if (!buttons || !drag || selected().view.axes.length) return;
  drag.moved ||= Math.hypot(clientX - drag.x, clientY - drag.y) > 4;
  if (!drag.moved) return;
  state.azimuth = drag.azimuth - (clientX - drag.x) / 150;
  state.elevation = Math.min(Math.max(drag.elevation + (clientY - drag.y) / 150, -1.57), 1.57);
  redraw();
};
picture.onclick = ({ offsetX, offsetY }) => {
  const { view, onCells } = selected(), site = drag?.moved ? null : state.pick(offsetX, offsetY);
  if (site !== null) state.probe = { site, onCells, view };
  drag = null;
  redraw();
};
picture.addEventListener("wheel", (event) => {
  if (selected().view.axes.length) return;
  event.preventDefault();
  state.zoom = Math.min(Math.max(state.zoom * 1.15 ** -Math.sign(event.deltaY), 0.5), 20);
  redraw();
}, { passive: false });
