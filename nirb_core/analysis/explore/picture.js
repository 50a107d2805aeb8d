// The picture of the field: a curve, a flat map, or a surface that turns.
//
// Drawing gives a frame, by which a pointer and the keys act on the picture:
//   box: the part of the canvas that shows the domain;
//   units: the pixels for a unit of `pan`, across and up;
//   pick(x, y): the probe at a place of the canvas, or null;
//   spot: where the probe's mark is, or null if it is out of sight.

const NARROW = 560; // pixels, below which the colour bar lies under the picture

const middleOf = ([left, top, width, height]) => [left + width / 2, top + height / 2];
const isInside = ([left, top, width, height], [x, y]) =>
  x > left - 1 && x < left + width + 1 && y > top - 1 && y < top + height + 1;

/** The values to draw at each site, with their name and their range in the view. */
function shadingOf({ quantity, view, reference, drawn, show, stepOf, scale }) {
  const valuesOf = (solution) => valuesAt(solution, quantity, stepOf(solution));
  let values = valuesOf(drawn);
  const inView = (u) =>
    quantity.onCells
      ? Float64Array.from(view.cells, (c) => u[c])
      : u.subarray(view.first, view.end);
  let range = extent(inView(values), quantity.digits),
    colours = VIRIDIS;
  if (show === "difference") {
    values = minus(values, valuesOf(reference));
    const most = Math.max(...ends(inView(values)).map(Math.abs)) || range[1] - range[0];
    [range, colours] = [[-most, most], BLUE_TO_RED];
  }
  const label =
    quantity.name + { current: "", reference: ", reference", difference: " − reference" }[show];
  return { values, range: scale ?? range, colours, label };
}

/** The part of a range that shows, if a unit of `pan` takes `share` of the room. */
function visible([low, high], pan, share) {
  const middle = (low + high) / 2 + pan * (high - low),
    half = (high - low) / share / 2;
  return [Math.max(low, middle - half), Math.min(high, middle + half)];
}

function drawCurve(paper, scene, { values, range, label }) {
  const {
      view,
      places,
      stencil,
      quantity: { onCells, digits },
    } = scene,
    { pen } = paper;
  const ys = extent(range, digits, 0.05),
    box = graphBox(paper, ys),
    lines = [];
  const xs = visible(scene.box[0], scene.pan[0], scene.zoom);
  const at = axes(pen, box, xs, ys, ["x", label], true);
  for (let s = 0; s < view.simplices.shape[0]; s++)
    lines.push(
      cornersOf(view, s).map((v) =>
        at(vertexAt(places, v)[0], values[onCells ? view.cells[s] : v]),
      ),
    );
  if (onCells) {
    // the risers between the cells' steps
    const heights = new Map();
    for (const end of lines.flat()) heights.set(end[0], [...(heights.get(end[0]) ?? []), end]);
    for (const riser of heights.values()) lines.push(riser);
  }
  pen.lineCap = "round";
  within(pen, [box[0] - 1, box[1], box[2] + 2, box[3]], () => stroke(pen, lines, "accent", 2));
  const pick = (x, y) =>
    isInside(box, [x, y])
      ? locate(view, places, [xs[0] + ((xs[1] - xs[0]) * (x - box[0])) / box[2]], false).probe
      : null;
  const spot =
    stencil &&
    at(
      placeOf(places, stencil)[0],
      dot(
        stencil.weights,
        stencil.sites.map((site) => values[site]),
      ),
    );
  return { box, units: [scene.zoom * box[2], Infinity], pick, spot };
}

/** Draws the axes of a flat view. `project` takes a place to the canvas and to its nearness. */
function flatFrame(pen, [, top, right, height], { view, box: whole, zoom, pan }) {
  const ranges = view.axes.map((i) => extent(whole[i], 17)),
    spans = ranges.map(([a, b]) => b - a);
  const fine = ranges[1].map(
    (y) => y + spans[1] * (pan[1] + ((y > ranges[1][0] ? -1 : 1) * (1 - 1 / zoom)) / 2),
  );
  const left = 14 + Math.max(widest(pen, ticksUp(fine, height)), 24);
  const room = [right - left, height - 38];
  const scale = Math.min(room[0] / spans[0], room[1] / spans[1]);
  const units = spans.map((span) => zoom * Math.max(scale * span, 40)); // a sliver is stretched
  const shown = ranges.map((range, i) =>
    visible(range, pan[i], units[i] / Math.min(units[i], room[i])),
  );
  const [w, h] = shown.map(([low, high], i) => (units[i] * (high - low)) / spans[i]);
  const box = [left + (room[0] - w) / 2, top + (room[1] - h) / 2, w, h];
  const at = axes(
    pen,
    box,
    ...shown,
    view.axes.map((i) => "xyz"[i]),
    false,
  );
  return { box, units, project: (x) => [...at(x[view.axes[0]], x[view.axes[1]]), 0] };
}

function turningFrame(pen, box, { box: whole, turn, zoom, pan }) {
  const eye = camera(...turn),
    unit = zoom * Math.min(box[2], box[3]),
    [i, j] = middleOf(box);
  const centre = whole.map(([low, high]) => (low + high) / 2),
    scale = unit / diagonal(whole);
  triad(pen, 42, box[1] + box[3] - 42, eye);
  const project = (x) => {
    const [right, up, out] = eye.map((axis) => scale * dot(axis, minus(x, centre)));
    return [i + right - unit * pan[0], j - up + unit * pan[1], out];
  };
  return { box, units: [unit, unit], project };
}

/** The vertices on the screen, and the raster of them. A change of colours alone keeps both. */
const rasterOf = cached(
  ({ view, places }, { box, project }, ratio) => {
    const screen = new Float64Array(3 * view.end),
      corner = [box[0], box[1], 0];
    for (let v = view.first; v < view.end; v++)
      screen.set(
        minus(project(vertexAt(places, v)), corner).map((x) => ratio * x),
        3 * v,
      );
    const [width, height] = box.slice(2).map((length) => Math.max(Math.round(ratio * length), 1));
    return { screen, ...rasterise(view.simplices, screen, width, height, 6 * ratio) };
  },
  (scene, { box }, ratio) => [
    scene.view.first,
    scene.turn,
    scene.zoom,
    scene.pan,
    scene.box,
    box,
    ratio,
    MOTION && scene.stepOf(scene.drawn),
    (MOTION || content.shape.process) && scene.drawn.point,
  ],
  1,
);

function drawMap({ pen, width, height, ratio }, scene, { values, range, colours, label }) {
  const {
      view,
      places,
      probe,
      stencil,
      quantity: { onCells },
    } = scene,
    turns = !view.axes.length;
  const beside = width >= NARROW,
    bar = 34 + Math.max(widest(pen, ticksUp(range, height - 60)), 40);
  const top = turns ? 0 : 22,
    room = [0, top, width - (beside ? bar + 20 : 12), height - top - (beside ? 0 : 48)];
  const frame = (turns ? turningFrame : flatFrame)(pen, room, scene),
    { box, project } = frame;
  const raster = rasterOf(scene, frame, ratio),
    layer = document.createElement("canvas");
  Object.assign(layer, { width: raster.width, height: raster.height });
  layer.getContext("2d").putImageData(paint(raster, view, values, onCells, range, colours), 0, 0);
  pen.drawImage(layer, ...box);
  colourBar(
    pen,
    beside ? [width - bar, 22, 14, height - 60] : [12, height - 31, width - 24, 10],
    range,
    colours,
    label,
  );

  // A centroid lies under the surface of a solid, so there the mark is where the cell was picked.
  const marked =
    probe && turns && onCells
      ? { sites: cornersOf(view, probe.simplex), weights: probe.weights, onCells: false }
      : stencil;
  let spot = marked && project(placeOf(places, marked));
  if (spot && turns) {
    const point = minus(spot, [box[0], box[1], 0]).map((x) => ratio * x);
    if (isCovered(view.simplices, raster.screen, point, (1e-3 * frame.units[0]) / scene.zoom))
      spot = null;
  }
  const pick = (x, y) =>
    probeAt(
      raster,
      view,
      ((x - box[0]) * raster.width) / box[2],
      ((y - box[1]) * raster.height) / box[3],
    );
  return { ...frame, pick, spot };
}

function drawPicture(canvas, scene) {
  const paper = sheet(canvas),
    shading = shadingOf(scene);
  const frame = (DIM === 1 ? drawCurve : drawMap)(paper, scene, shading);
  const spot = frame.spot && isInside(frame.box, frame.spot) ? frame.spot : null;
  if (spot) mark(paper.pen, spot);
  const [low, high] = shading.range,
    digits = digitsTo(Math.max(-low, high), high - low) + 2;
  canvas.ariaLabel = `Picture of ${shading.label}, on a scale from ${format(low, digits)} to ${format(high, digits)}`;
  return { ...frame, spot, range: shading.range };
}
