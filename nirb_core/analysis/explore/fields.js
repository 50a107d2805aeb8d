// A solution's values at the page's sites: the views' vertices, and the cells that they show.

/** What can be drawn: each component of each field, and a vector's length as the component −1. */
const QUANTITIES = content.fields.flatMap(({ quantities, location, digits }, field) =>
  quantities.map(([name, component]) => ({
    name,
    component,
    field,
    digits,
    onCells: location === "cell",
  })),
);

function measure(values, start, count, component) {
  if (component >= 0) return values[start + component];
  let squares = 0;
  for (let c = start; c < start + count; c++) squares += values[c] ** 2;
  return Math.sqrt(squares);
}

/** Values within a field's bounds. One that exists in a region only stays 0 elsewhere. */
function bounded({ bounds, partial }, u) {
  return bounds ? u.map((x) => (partial && !x ? 0 : clamp(x, bounds[0], bounds[1]))) : u;
}

/** A quantity at all its sites, at one step. */
function valuesAt(solution, { field: f, component }, step) {
  const field = solution.fields[f],
    [, sites, count] = field.modes.shape;
  const u = bounded(field, product(field.steps[step], field.modes));
  if (count === 1) return u;
  return new Float64Array(sites).map((_, i) => measure(u, i * count, count, component));
}

/** The rows of an array `(rows, sites, components)`, each at one site. */
function atSite(array, site) {
  const [rows, sites, count] = array.shape;
  return new Float64Array(rows * count).map(
    (_, i) => array[(Math.floor(i / count) * sites + site) * count + (i % count)],
  );
}

/** A quantity over time at a weighted sum of sites, and the half-widths of its 95% band. */
function historyAt(solution, { field: f, component }, { sites, weights }) {
  const field = solution.fields[f],
    count = field.modes.shape[2];
  const [modes, spreads] = [field.modes, field.spread].map((all) =>
    sites.map((site) => atSite(all, site)),
  );
  const vectorAt = (alpha) =>
    mix(
      weights,
      modes.map((own) => bounded(field, product(alpha, own))),
    );
  const values = field.steps.map((alpha) => measure(vectorAt(alpha), 0, count, component));
  const spread = mix(weights, spreads);
  const widths = values.map((_, step) => {
    const stretch = Math.floor((step * field.spread.shape[0]) / values.length);
    const s = measure(spread, stretch * count, count, component);
    return field.errors[0] * field.size * field.widths[step % field.widths.length] * s;
  });
  const [low, high] = [-1, 1].map((sign) => {
    const end = values.map((u, n) => u + sign * widths[n]);
    return component < 0 ? end.map((x) => Math.max(x, 0)) : bounded(field, end);
  });
  return { times: solution.times, values, widths, low, high };
}
