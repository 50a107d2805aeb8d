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

/** Values of a field's components, within its declared bounds. */
function bounded({ bounds }, values) {
  return bounds ? values.map((u) => clamp(u, bounds[0], bounds[1])) : values;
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
  const [modes, spread] = [field.modes, field.spread].map((array) =>
    mix(
      weights,
      sites.map((site) => atSite(array, site)),
    ),
  );
  const values = field.steps.map((alpha) =>
    measure(bounded(field, product(alpha, modes)), 0, count, component),
  );
  const widths = values.map((_, step) => {
    const stretch = Math.floor((step * field.spread.shape[0]) / values.length);
    const s = measure(spread, stretch * count, count, component);
    return field.errors[0] * field.size * field.widths[step % field.widths.length] * s;
  });
  const [low, high] = [-1, 1]
    .map((sign) => values.map((u, n) => u + sign * widths[n]))
    .map((end) => (component < 0 ? end : bounded(field, end)));
  return { times: solution.times, values, widths, low, high };
}
