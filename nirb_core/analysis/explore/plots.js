// Drawing on a canvas: axes, curves, the colour bar and the probe's mark. Lengths are CSS pixels.

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

/** The ends of an axis for these values, of which so many `digits` are more than round-off. */
function extent(values, digits, margin = 0) {
  const [low, high] = ends(values),
    least = 10 ** (2 - digits) * Math.max(-low, high) || 1;
  const more = Math.max(margin * (high - low), (least - (high - low)) / 2);
  return [low - more, high + more];
}

/** Round numbers in a range, about `count` of them, each with its label. */
function ticks([low, high], count) {
  const step = roundStep((high - low) / Math.max(count, 2));
  const first = Math.ceil(low / step - 1e-4),
    last = Math.floor(high / step + 1e-4);
  const digits = digitsTo(Math.max(-low, high), step) + 1;
  return Array.from({ length: clamp(last - first + 1, 0, 40) }, (_, k) => (first + k) * step).map(
    (x) => [x, format(x, digits)],
  );
}

const widest = (pen, marks) => Math.max(0, ...marks.map(([, text]) => pen.measureText(text).width));
const ticksUp = (range, height) => ticks(range, height / 50);

/** As many as leave room between their labels. */
function ticksAcross(pen, range, width) {
  const marks = ticks(range, width / 80),
    apart = (width * (marks[1]?.[0] - marks[0]?.[0])) / (range[1] - range[0]);
  const every = Math.ceil((1.5 * widest(pen, marks) + 6) / apart) || 1;
  return marks.filter((_, k) => k % every === 0);
}

/** A cleared canvas, at the screen's resolution. */
function sheet(canvas) {
  const ratio = Math.min(devicePixelRatio, 2),
    pen = canvas.getContext("2d");
  const width = canvas.clientWidth,
    height = canvas.clientHeight;
  Object.assign(canvas, { width: Math.round(width * ratio), height: Math.round(height * ratio) });
  pen.scale(ratio, ratio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textBaseline: "middle" });
  pen.lineJoin = "round";
  return { pen, width, height, ratio };
}

function write(pen, text, x, y, align) {
  Object.assign(pen, { fillStyle: colour("faint"), textAlign: align });
  // A centred label at the end of an axis is moved in rather than cut.
  const half = align === "center" ? pen.measureText(text).width / 2 : 0;
  pen.fillText(text, clamp(x, half, pen.canvas.clientWidth - half), y);
}

function trace(pen, lines) {
  pen.beginPath();
  for (const line of lines) line.forEach(([x, y], k) => (k ? pen.lineTo(x, y) : pen.moveTo(x, y)));
}

function stroke(pen, lines, name, lineWidth = 1, dashes = []) {
  trace(pen, lines);
  Object.assign(pen, { strokeStyle: colour(name), lineWidth });
  pen.setLineDash(dashes);
  pen.stroke();
  pen.setLineDash([]);
}

/** Draw only inside a box. */
function within(pen, box, draw) {
  pen.save();
  pen.beginPath();
  pen.rect(...box);
  pen.clip();
  draw();
  pen.restore();
}

/** Draw the axes of two ranges round a box. Returns the map from a pair of values to the canvas. */
function axes(pen, [left, top, width, height], xs, ys, [across, up], grid) {
  const at = (x, y) => [
    left + (width * (x - xs[0])) / (xs[1] - xs[0]),
    top + (height * (ys[1] - y)) / (ys[1] - ys[0]),
  ];
  const bottom = top + height;
  for (const [x, text] of ticksAcross(pen, xs, width)) {
    const [i] = at(x, 0);
    stroke(
      pen,
      [
        [
          [i, grid ? top : bottom],
          [i, bottom + 5],
        ],
      ],
      grid ? "rule" : "faint",
    );
    write(pen, text, i, bottom + 14, "center");
  }
  for (const [y, text] of ticksUp(ys, height)) {
    const [, j] = at(0, y);
    stroke(
      pen,
      [
        [
          [left - 5, j],
          [grid ? left + width : left, j],
        ],
      ],
      grid ? "rule" : "faint",
    );
    write(pen, text, left - 8, j, "right");
  }
  write(pen, across, left + width / 2, bottom + 29, "center");
  write(pen, up, left, top - 12, "left");
  return at;
}

/** The box of a graph that fills a canvas, with room for the labels of `ys`. */
function graphBox({ pen, width, height }, ys) {
  const left = 14 + Math.max(widest(pen, ticksUp(ys, height - 60)), 24);
  return [left, 22, width - left - 12, height - 60];
}

/** A bar of colours with its labels: upright if the box is, and else lying. */
function colourBar(pen, [left, top, width, height], range, colours, label) {
  const upright = height > width,
    share = (x) => (x - range[0]) / (range[1] - range[0]);
  const shades = upright
    ? pen.createLinearGradient(0, top + height, 0, top)
    : pen.createLinearGradient(left, 0, left + width, 0);
  colours.forEach((rgb, k) => shades.addColorStop(k / (colours.length - 1), `rgb(${rgb})`));
  pen.fillStyle = shades;
  pen.fillRect(left, top, width, height);
  for (const [x, text] of upright ? ticksUp(range, height) : ticksAcross(pen, range, width)) {
    const [i, j] = upright
      ? [left + width, top + height * (1 - share(x))]
      : [left + width * share(x), top + height];
    stroke(pen, [[[i, j], upright ? [i + 4, j] : [i, j + 4]]], "faint");
    write(pen, text, ...(upright ? [i + 8, j, "left"] : [i, j + 13, "center"]));
  }
  const room = pen.canvas.clientWidth - pen.measureText(label).width;
  write(pen, label, Math.min(left, room), top - 11, "left");
}

function mark(pen, [x, y]) {
  pen.beginPath();
  pen.arc(x, y, 5, 0, 2 * Math.PI);
  Object.assign(pen, { fillStyle: colour("warn"), strokeStyle: "#fff", lineWidth: 2 });
  pen.fill();
  pen.stroke();
}

/**
 * Series `{times, values, low, high}` over time: the current one, and any reference in dashes.
 * Returns the map from a place across the canvas to its time.
 */
function chart(canvas, series, time, label, digits) {
  const paper = sheet(canvas),
    { pen } = paper,
    xs = extent(
      series.flatMap((s) => ends(s.times)),
      17,
    );
  const ys = extent(
    series.flatMap((s) => [s.values, s.low, s.high].flatMap(ends)),
    digits,
    0.05,
  );
  const box = graphBox(paper, ys),
    at = axes(pen, box, xs, ys, ["time", label], true);
  const curve = (times, us) => Array.from(us, (u, n) => at(times[n], clamp(u, ...ys)));
  series.forEach(({ times, values, low, high }, k) => {
    trace(pen, [[...curve(times, low), ...curve(times, high).reverse()]]);
    pen.fillStyle = `${colour(k ? "faint" : "accent")}40`;
    pen.fill();
    stroke(pen, [curve(times, values)], k ? "faint" : "accent", 2, k ? [6, 4] : []);
  });
  if (series[1]) write(pen, "dashed: reference", box[0] + box[2], box[1] + box[3] + 29, "right");
  mark(
    pen,
    at(clamp(time, ...xs), clamp(interpolate(series[0].times, series[0].values, time), ...ys)),
  );
  return (x) => xs[0] + ((xs[1] - xs[0]) * (x - box[0])) / box[2];
}

/** The screen's right, up and outward directions, for an eye that turns about the z axis. */
function camera(azimuth, elevation) {
  const [c, s, C, S] = [azimuth, elevation].flatMap((angle) => [Math.cos(angle), Math.sin(angle)]);
  return [
    [-s, c, 0],
    [-c * S, -s * S, C],
    [c * C, s * C, S],
  ];
}

function triad(pen, x, y, [right, up]) {
  for (let i = 0; i < 3; i++) {
    stroke(
      pen,
      [
        [
          [x, y],
          [x + 26 * right[i], y - 26 * up[i]],
        ],
      ],
      "faint",
      1.5,
    );
    write(pen, "xyz"[i], x + 35 * right[i], y - 35 * up[i], "center");
  }
}
