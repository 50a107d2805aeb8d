// Where the sites are, and where a probe is among them.
//
// A probe is a point of the view: its `simplex`, and the `weights` of that simplex's corners. So it
// stays with the mesh when the mesh moves.

const { origin: ORIGIN, motion: MOTION } = content.shape,
  DIM = ORIGIN.length;
const VIEWS = content.views,
  VERTICES = VIEWS.at(-1).end;

/** The vertices and then the centroids at one step, less the origin. */
function placesAt({ places, fields }, step) {
  if (!MOTION) return places;
  return product(fields[MOTION.field].steps[step], MOTION.modes).map((x, i) => x + places[i]);
}

const vertexAt = (places, v) => ORIGIN.map((x, i) => x + places[DIM * v + i]);

/** The range of each coordinate of a view, over these arrays of places. */
function boxOf(view, configurations) {
  return ORIGIN.map((x, i) =>
    ends(
      configurations.flatMap((places) =>
        ends(places.subarray(view.first * DIM, view.end * DIM).filter((_, k) => k % DIM === i)),
      ),
    ).map((y) => x + y),
  );
}

const diagonal = (box) => Math.hypot(...box.map(([low, high]) => high - low));
const cornersOf = ({ simplices }, s) => Array.from(row(simplices, s, simplices.shape[1]));

/** The probe at the corner that is nearest to this one. */
function atCorner({ simplex, weights }) {
  const corner = weights.indexOf(Math.max(...weights));
  return { simplex, weights: weights.map((_, k) => Number(k === corner)) };
}

/** The sites that a probe reads. Between vertices, the page knows only a field that is linear. */
function stencilOf(view, probe, onCells) {
  if (onCells) return { sites: [view.cells[probe.simplex]], weights: [1], onCells };
  const { simplex, weights } = view.linear ? probe : atCorner(probe);
  return { sites: cornersOf(view, simplex), weights, onCells };
}

function placeOf(places, { sites, weights, onCells }) {
  const corners = sites.map((site) => Array.from(row(places, site + onCells * VERTICES, DIM)));
  return mix(weights, corners).map((x, i) => x + ORIGIN[i]);
}

/** A stencil's place at any step of a solution, without moving the other sites. */
function placeAtStep({ places, fields }, stencil, step) {
  const x = placeOf(places, stencil),
    { sites, weights, onCells } = stencil;
  if (!MOTION) return x;
  const modes = mix(
    weights,
    sites.map((site) => atSite(MOTION.modes, site + onCells * VERTICES)),
  );
  return Array.from(product(fields[MOTION.field].steps[step], modes), (u, i) => u + x[i]);
}

/** To a millionth of the domain's `size`, which is what single precision holds. */
function formatPlace(place, size) {
  return place
    .map((x) => (Math.abs(x) < 1e-6 * size ? "0" : format(x, clamp(digitsTo(x, size) + 5, 6, 16))))
    .join(", ");
}

/** The weights of the point of a segment or a triangle that is nearest to x. */
function projection(corners, x) {
  const along = (a, b) =>
    clamp(dot(minus(x, a), minus(b, a)) / dot(minus(b, a), minus(b, a)) || 0, 0, 1);
  const [a, b, c] = corners,
    t = along(a, b);
  if (!c) return [1 - t, t];
  const [u, v, w] = [b, c, x].map((y) => minus(y, a)),
    area = dot(u, u) * dot(v, v) - dot(u, v) ** 2;
  const p = (dot(w, u) * dot(v, v) - dot(w, v) * dot(u, v)) / area;
  const q = (dot(w, v) * dot(u, u) - dot(w, u) * dot(u, v)) / area;
  if (p >= 0 && q >= 0 && p + q <= 1) return [1 - p - q, p, q];
  const r = along(a, c),
    s = along(b, c),
    sides = [
      [1 - t, t, 0],
      [1 - r, 0, r],
      [0, 1 - s, s],
    ];
  return sides[argmin(sides.map((weights) => Math.hypot(...minus(mix(weights, corners), x))))];
}

/** The probe of a view that is nearest to x, and its distance. A cell counts by its centroid too. */
function locate(view, places, x, onCells) {
  const y = minus(x, ORIGIN),
    [count, width] = view.simplices.shape;
  const at = (site) => y.map((_, i) => places[DIM * site + i]);
  let best = { distance: Infinity };
  for (let simplex = 0; simplex < count; simplex++) {
    const corners = cornersOf(view, simplex).map(at);
    const consider = (weights, place) => {
      const distance = Math.hypot(...minus(place, y));
      if (distance < best.distance) best = { probe: { simplex, weights }, distance };
    };
    if (onCells) consider(Array(width).fill(1 / width), at(VERTICES + view.cells[simplex]));
    if (
      y.some(
        (z, i) =>
          corners.every((c) => c[i] > z + best.distance) ||
          corners.every((c) => c[i] < z - best.distance),
      )
    )
      continue;
    const weights = projection(corners, y);
    consider(weights, mix(weights, corners));
  }
  return best;
}
