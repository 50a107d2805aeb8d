// Drawing on a canvas: axes, curves, the colour bar and the probe's mark. Lengths are CSS pixels.

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

function format(x, digits = 6) {
  const rounded = Number(x.toPrecision(digits)), size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
}

/** The least and the largest value, kept apart by more than the page's precision. */
function extent(values, margin = 0) {
  let low = Infinity, high = -Infinity;
  for (const x of values) {
    if (x < low) low = x;
    if (x > high) high = x;
  }
  const least = 1e-5 * Math.max(Math.abs(low), Math.abs(high)) || 1;
  const more = Math.max(margin * (high - low), (least - (high - low)) / 2);
  return [low - more, high + more];
}

/** Round numbers in a range, about `count` of them. */
function ticks([low, high], count) {
  const rough = (high - low) / Math.max(count, 2), unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find((factor) => 1.3 * factor * unit >= rough);
  const first = Math.ceil(low / step - 1e-4), last = Math.floor(high / step + 1e-4);
  return Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step);
}

/** A cleared canvas, at the screen's resolution. */
function sheet(canvas) {
  const ratio = Math.min(devicePixelRatio, 2), pen = canvas.getContext("2d");
  const width = canvas.clientWidth, height = canvas.clientHeight;
  Object.assign(canvas, { width: Math.round(width * ratio), height: Math.round(height * ratio) });
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle" });
  pen.lineJoin = "round";
  return { pen, width, height, ratio };
}

function write(pen, text, x, y, align) {
  Object.assign(pen, { fillStyle: colour("faint"), textAlign: align });
  pen.fillText(text, x, y);
}

function trace(pen, lines) {
  pen.beginPath();
  for (const line of lines) line.forEach(([x, y], k) => (k ? pen.lineTo(x, y) : pen.moveTo(x, y)));
}

function stroke(pen, lines, name, lineWidth = 1) {
  trace(pen, lines);
  Object.assign(pen, { strokeStyle: colour(name), lineWidth });
  pen.stroke();
}

/** Draw the axes of two ranges round a box. Returns the map from a pair of values to the canvas. */
function axes(pen, [left, top, width, height], xs, ys, [across, up], grid) {
  const at = (x, y) => [
    left + width * (x - xs[0]) / (xs[1] - xs[0]), top + height * (ys[1] - y) / (ys[1] - ys[0])];
  const bottom = top + height;
  for (const x of ticks(xs, width / 90)) {
    const [i] = at(x, 0);
    stroke(pen, [[[i, grid ? top : bottom], [i, bottom + 5]]], grid ? "rule" : "faint");
    write(pen, format(x, 9), i, bottom + 14, "center");
  }
  for (const y of ticks(ys, height / 50)) {
    const [, j] = at(0, y);
    stroke(pen, [[[left - 5, j], [grid ? left + width : left, j]]], grid ? "rule" : "faint");
    write(pen, format(y, 9), left - 8, j, "right");
  }
  write(pen, across, left + width / 2, bottom + 30, "center");
  write(pen, up, left, top - 11, "left");
  return at;
}

function colourBar(pen, left, top, height, range, label) {
  const shades = pen.createLinearGradient(0, top + height, 0, top);
  COLOURS.forEach((rgb, k) => shades.addColorStop(k / 8, `rgb(${rgb})`));
  pen.fillStyle = shades;
  pen.fillRect(left, top, 14, height);
  for (const value of ticks(range, height / 55)) {
    const j = top + height * (range[1] - value) / (range[1] - range[0]);
    stroke(pen, [[[left + 14, j], [left + 18, j]]], "faint");
    write(pen, format(value, 7), left + 22, j, "left");
  }
  write(pen, label, left, top - 11, "left");
}

function mark(pen, [x, y]) {
  pen.beginPath();
  pen.arc(x, y, 5, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: colour("warn"), strokeStyle: "#fff", lineWidth: 2 });
  pen.fill();
  pen.stroke();
}

/** The screen's right, up and outward directions, for an eye that turns about the z axis. */
function camera(azimuth, elevation) {
  const [c, s, C, S] = [azimuth, elevation].flatMap((angle) => [Math.cos(angle), Math.sin(angle)]);
  return [[-s, c, 0], [-c * S, -s * S, C], [c * C, s * C, S]];
}

function triad(pen, x, y, [right, up]) {
  for (let i = 0; i < 3; i++) {
    stroke(pen, [[[x, y], [x + 26 * right[i], y - 26 * up[i]]]], "faint", 1.5);
    write(pen, "xyz"[i], x + 35 * right[i], y - 35 * up[i], "center");
  }
}
